// A chip under a finned heat sink, in centimetres. Mesh it with: gmsh -2 heat_sink.geo
SetFactory("OpenCASCADE");
Rectangle(1) = {2, -0.5, 0, 2, 0.5};
Rectangle(2) = {0, 0, 0, 6, 0.8};
For i In {0:3}
  Rectangle(3 + i) = {1.8 * i, 0.8, 0, 0.6, 2.7};
EndFor
BooleanFragments{ Surface{1:6}; Delete; }{}

Physical Surface("chip") = {1};
Physical Surface("base") = {2};
Physical Surface("fins") = {3:6};
outline() = Abs(CombinedBoundary{ Surface{1:6}; });
outline() -= Curve In BoundingBox{-1, -1, -1, 7, 0.01, 1};
Physical Curve("air") = outline();
Physical Curve("board") = Curve In BoundingBox{-1, -1, -1, 7, -0.49, 1};
Mesh.MeshSizeMax = 0.2;
