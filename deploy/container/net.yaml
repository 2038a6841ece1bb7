# The configuration for compose.yaml, whose containers have these addresses.
state_dir: /var/lib/trunkline
tls: {dir: certs}
etcd: [172.30.74.11:2379, 172.30.74.12:2379, 172.30.74.13:2379]
coordinators:
  root-1: {listen: 172.30.74.21:7400}
  root-2: {listen: 172.30.74.22:7400}
controllers:
  west-1: {listen: 172.30.74.31:6653}
  east-1: {listen: 172.30.74.32:6653}
domains:
  west: {controllers: [west-1, east-1], switches: [1, 2]}
  east: {controllers: [east-1, west-1], switches: [3, 4]}
