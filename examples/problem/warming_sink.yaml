# The heat sink is switched on, and radiates. In kelvins, watts, centimetres and seconds.
defaults: [mesh]
file: heat_sink.msh
parameters: {h: [0.001, 0.01, log], emissivity: [0.1, 0.9], power: [2, 12]}
conductivity: {chip: "1.5 * (300 / u)**1.3", base: 4, fins: 2.4}
capacity: {chip: 1.7, base: 3.4, fins: 2.4}
source: {chip: "power * (1 - exp(-t / 10))"}
robin: {air: {h: h, ambient: 293}}
flux: {air: "emissivity * 5.67e-12 * (293**4 - u**4)"}
initial: 293
time: {end: 600, steps: 30, scheme: bdf2}
outputs: {chip_temperature: chip}
