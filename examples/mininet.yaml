# Mininet's torus of 3 by 3 switches, as two domains that stand by for each other.
# docs/mininet.md has the commands.
state_dir: ./state
coordinators:
  root-1: {listen: "127.0.0.1:7400"}
controllers:
  west-1: {listen: "127.0.0.1:6653"}
  east-1: {listen: "127.0.0.1:6654"}
domains:
  west: {controllers: [west-1, east-1], switches: [0x101, 0x102, 0x103, 0x201, 0x202]}
  east: {controllers: [east-1, west-1], switches: [0x203, 0x301, 0x302, 0x303]}
