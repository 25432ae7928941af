// The part of demo_polyhedra.py, in millimetres. To make its polyhedra again, in an OpenFOAM case:
//   gmsh -3 -format msh2 manifold.geo
//   gmshToFoam manifold.msh
//   polyDualMesh 60 -overwrite
SetFactory("OpenCASCADE");
Box(1) = {0, 0, 0, 120, 40, 50};
Cylinder(2) = {35, 0, 27, 0, 40, 0, 14};
Cylinder(3) = {88, 0, 22, 0, 40, 0, 10};
BooleanDifference(4) = {Volume{1}; Delete;}{Volume{2, 3}; Delete;};

oil() = Surface In BoundingBox{20, -1, 12, 50, 41, 42};
water() = Surface In BoundingBox{77, -1, 11, 99, 41, 33};
outside() = Surface{:};
outside() -= {oil(), water()};
Physical Surface("oil") = {oil()};
Physical Surface("water") = {water()};
Physical Surface("outside") = {outside()};
Physical Volume(1) = {4};

Mesh.MeshSizeMax = 10;
Mesh.MeshSizeFromCurvature = 12;
