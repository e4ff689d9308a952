# A daemon, three DataNodes and a gateway on one host. See docs/deployment.md.
name: yamafs

x-program: &program
  image: yamafs
  pull_policy: never
  init: true
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped

x-node: &node
  <<: *program
  depends_on:
    join:
      condition: service_completed_successfully
  environment:
    YAMAFS_FILESYSTEM: daemon:5040
    YAMAFS_NODE_TOKEN_FILE: /var/lib/yamafs-join/node.token
    YAMAFS_SIZE: 64G

services:
  daemon:
    <<: *program
    environment:
      YAMAFS_ADVERTISE: daemon
    volumes: [daemon:/var/lib/yamafs]
    healthcheck:
      test: [CMD, yamafs, status]
      interval: 10s
      start_period: 2m

  # Hands the nodes their credential, so that they need not see the daemon's other secrets.
  join:
    <<: *program
    restart: "no"
    depends_on:
      daemon:
        condition: service_healthy
    command: [cp, /var/lib/yamafs/secrets/node.token, /var/lib/yamafs-join/node.token]
    volumes: [daemon:/var/lib/yamafs:ro, join:/var/lib/yamafs-join]

  node1:
    <<: *node
    command: [yamafs-datanode, --name, node1]
    volumes: [node1:/var/lib/yamafs, join:/var/lib/yamafs-join:ro]

  node2:
    <<: *node
    command: [yamafs-datanode, --name, node2]
    volumes: [node2:/var/lib/yamafs, join:/var/lib/yamafs-join:ro]

  node3:
    <<: *node
    command: [yamafs-datanode, --name, node3]
    volumes: [node3:/var/lib/yamafs, join:/var/lib/yamafs-join:ro]

  gateway:
    <<: *program
    command: [yamafs, gateway]
    environment:
      YAMAFS_FILESYSTEM: daemon:5040
    ports: ["127.0.0.1:9870:9870"]
    volumes: [gateway:/var/lib/yamafs]

volumes:
  daemon:
  join:
  node1:
  node2:
  node3:
  gateway:
