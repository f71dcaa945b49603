// The unit square. Mesh it with: gmsh -2 square.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {0, 0, 0, 1, 1};
Physical Surface("plate") = {1};
Physical Curve("edge") = {1:4};
Mesh.MeshSizeMax = 0.05;
