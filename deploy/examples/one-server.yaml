# One server for switches elsewhere, with TLS and a private etcd. While it is down the switches
# keep forwarding. Run 'trunkline certs' on this file first.
state_dir: /var/lib/trunkline
tls: {dir: certs}
coordinators:
  root-1: {listen: 10.1.0.11:7400, metrics: 127.0.0.1:9400, dashboard: 127.0.0.1:8400}
controllers:
  site-1: {listen: 10.1.0.11:6653, metrics: 127.0.0.1:9401}
  site-2: {listen: 10.1.0.11:6654, metrics: 127.0.0.1:9402}
domains:
  site: {controllers: [site-1, site-2], switches: [1, 2, 3]}
switches:
  1: {name: hall, edge_ports: [3, 4]}
links:
  - {between: [1, 2], capacity: 500Mbit}
