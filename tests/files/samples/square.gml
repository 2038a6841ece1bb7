# Four towns, with two links between the first two.
graph [
  node [ id 0 label "K&#246;ln" Longitude 6.96 Latitude 50.94 ]
  node [ id 1 label "Bonn" Longitude 7.1 Latitude 50.73 ]
  node [ id 2 label "Bad Ems" Longitude 7.71 Latitude 50.34 ]
  node [ id 3 label "Gießen" Longitude 8.68 Latitude 50.58 ]
  edge [ source 0 target 1 capacity 20 ]
  edge [ source 0 target 1 LinkSpeedRaw 10000000.0 ]
  edge [ source 1 target 2 capacity 1500.5 delay 2.5 ]
  edge [ source 2 target 3 capacity "1 Gbit/s" dist 100 ]
  edge [ source 3 target 0 capacity 30 ]
]
