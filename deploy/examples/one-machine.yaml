# Everything on loopback, with a private etcd: trunkline up --config one-machine.yaml
coordinators:
  root-1: {listen: 127.0.0.1:7400}
controllers:
  west-1: {listen: 127.0.0.1:6653}
  east-1: {listen: 127.0.0.1:6654}
domains:
  west: {controllers: [west-1, east-1], switches: [1, 2, 3]}
  east: {controllers: [east-1, west-1], switches: [4, 5, 6]}
