# Three etcd members, two coordinators and two controllers on one machine, with TLS.
# Each container sees only its own keys. docs/deployment.md has the commands.
name: trunkline

x-confined: &confined
  image: trunkline
  pull_policy: never
  init: true
  restart: unless-stopped
  read_only: true
  tmpfs: [/tmp]
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-etcd: &etcd
  ETCD_DATA_DIR: /var/lib/trunkline/etcd
  ETCD_INITIAL_CLUSTER: etcd-1=https://172.30.74.11:2380,etcd-2=https://172.30.74.12:2380,etcd-3=https://172.30.74.13:2380
  ETCD_LISTEN_CLIENT_URLS: https://0.0.0.0:2379
  ETCD_LISTEN_PEER_URLS: https://0.0.0.0:2380
  ETCD_ENABLE_GRPC_GATEWAY: "false"
  ETCD_SNAPSHOT_COUNT: "1000"
  ETCD_CLIENT_CERT_AUTH: "true"
  ETCD_TRUSTED_CA_FILE: /etc/trunkline/ca.crt
  ETCD_CERT_FILE: /etc/trunkline/member.crt
  ETCD_KEY_FILE: /etc/trunkline/member.key
  ETCD_PEER_CLIENT_CERT_AUTH: "true"
  ETCD_PEER_TRUSTED_CA_FILE: /etc/trunkline/ca.crt
  ETCD_PEER_CERT_FILE: /etc/trunkline/member.crt
  ETCD_PEER_KEY_FILE: /etc/trunkline/member.key

services:
  etcd-1:
    <<: *confined
    entrypoint: [etcd]
    environment:
      <<: *etcd
      ETCD_NAME: etcd-1
      ETCD_ADVERTISE_CLIENT_URLS: https://172.30.74.11:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: https://172.30.74.11:2380
    networks: {control: {ipv4_address: 172.30.74.11}}
    volumes:
      - etcd-1:/var/lib/trunkline
      - ./certs/etcd/ca.crt:/etc/trunkline/ca.crt:ro
      - ./certs/etcd/etcd-1.crt:/etc/trunkline/member.crt:ro
      - ./certs/etcd/etcd-1.key:/etc/trunkline/member.key:ro

  etcd-2:
    <<: *confined
    entrypoint: [etcd]
    environment:
      <<: *etcd
      ETCD_NAME: etcd-2
      ETCD_ADVERTISE_CLIENT_URLS: https://172.30.74.12:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: https://172.30.74.12:2380
    networks: {control: {ipv4_address: 172.30.74.12}}
    volumes:
      - etcd-2:/var/lib/trunkline
      - ./certs/etcd/ca.crt:/etc/trunkline/ca.crt:ro
      - ./certs/etcd/etcd-2.crt:/etc/trunkline/member.crt:ro
      - ./certs/etcd/etcd-2.key:/etc/trunkline/member.key:ro

  etcd-3:
    <<: *confined
    entrypoint: [etcd]
    environment:
      <<: *etcd
      ETCD_NAME: etcd-3
      ETCD_ADVERTISE_CLIENT_URLS: https://172.30.74.13:2379
      ETCD_INITIAL_ADVERTISE_PEER_URLS: https://172.30.74.13:2380
    networks: {control: {ipv4_address: 172.30.74.13}}
    volumes:
      - etcd-3:/var/lib/trunkline
      - ./certs/etcd/ca.crt:/etc/trunkline/ca.crt:ro
      - ./certs/etcd/etcd-3.crt:/etc/trunkline/member.crt:ro
      - ./certs/etcd/etcd-3.key:/etc/trunkline/member.key:ro

  root-1:
    <<: *confined
    command: [coordinator, --name, root-1]
    networks: {control: {ipv4_address: 172.30.74.21}}
    volumes:
      - ./net.yaml:/etc/trunkline/net.yaml:ro
      - ./certs/ca.crt:/etc/trunkline/certs/ca.crt:ro
      - ./certs/root-1.crt:/etc/trunkline/certs/root-1.crt:ro
      - ./certs/root-1.key:/etc/trunkline/certs/root-1.key:ro
      - ./certs/etcd/ca.crt:/etc/trunkline/certs/etcd/ca.crt:ro
      - ./certs/etcd/root-1.crt:/etc/trunkline/certs/etcd/root-1.crt:ro
      - ./certs/etcd/root-1.key:/etc/trunkline/certs/etcd/root-1.key:ro

  root-2:
    <<: *confined
    command: [coordinator, --name, root-2]
    networks: {control: {ipv4_address: 172.30.74.22}}
    volumes:
      - ./net.yaml:/etc/trunkline/net.yaml:ro
      - ./certs/ca.crt:/etc/trunkline/certs/ca.crt:ro
      - ./certs/root-2.crt:/etc/trunkline/certs/root-2.crt:ro
      - ./certs/root-2.key:/etc/trunkline/certs/root-2.key:ro
      - ./certs/etcd/ca.crt:/etc/trunkline/certs/etcd/ca.crt:ro
      - ./certs/etcd/root-2.crt:/etc/trunkline/certs/etcd/root-2.crt:ro
      - ./certs/etcd/root-2.key:/etc/trunkline/certs/etcd/root-2.key:ro

  west-1:
    <<: *confined
    command: [controller, --name, west-1]
    networks: {control: {ipv4_address: 172.30.74.31}}
    ports: ["${OPENFLOW_ADDRESS:-127.0.0.1}:6653:6653"]
    volumes:
      - ./net.yaml:/etc/trunkline/net.yaml:ro
      - ./certs/ca.crt:/etc/trunkline/certs/ca.crt:ro
      - ./certs/west-1.crt:/etc/trunkline/certs/west-1.crt:ro
      - ./certs/west-1.key:/etc/trunkline/certs/west-1.key:ro

  east-1:
    <<: *confined
    command: [controller, --name, east-1]
    networks: {control: {ipv4_address: 172.30.74.32}}
    ports: ["${OPENFLOW_ADDRESS:-127.0.0.1}:6654:6653"]
    volumes:
      - ./net.yaml:/etc/trunkline/net.yaml:ro
      - ./certs/ca.crt:/etc/trunkline/certs/ca.crt:ro
      - ./certs/east-1.crt:/etc/trunkline/certs/east-1.crt:ro
      - ./certs/east-1.key:/etc/trunkline/certs/east-1.key:ro

  # The command line, as in: docker compose run --rm cli status
  cli:
    <<: *confined
    profiles: [tools]
    restart: "no"
    networks: [control]
    volumes:
      - ./net.yaml:/etc/trunkline/net.yaml:ro
      - ./certs:/etc/trunkline/certs

networks:
  control:
    ipam:
      config: [{subnet: 172.30.74.0/24, ip_range: 172.30.74.128/25, gateway: 172.30.74.1}]

volumes:
  etcd-1:
  etcd-2:
  etcd-3:
