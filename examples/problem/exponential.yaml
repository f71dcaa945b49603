# −Δu + a (exp(bu) − 1) / b = 100 sin 2πx sin 2πy, after Grepl, Maday, Nguyen and Patera (2007).
defaults: [mesh]
file: square.msh
parameters: {a: [0.01, 10], b: [0.01, 10]}
conductivity: 1
source: "100 * sin(2*pi*x) * sin(2*pi*y) - a * (exp(b*u) - 1) / b"
dirichlet: {edge: 0}
