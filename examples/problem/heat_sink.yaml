defaults: [mesh]
file: heat_sink.msh
parameters: {k: [0.5, 4], h: [0.01, 0.5], power: [1, 10]}
conductivity: {chip: 1.5, base: 4, fins: k}
source: {chip: power}
dirichlet: {board: 40}
robin: {air: {h: h, ambient: 20}}
outputs: {chip_temperature: chip}
