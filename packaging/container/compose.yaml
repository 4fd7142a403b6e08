# Three replicas on one host, which is for trying Eyewall out: they share a disk.
#   docker compose up --build --wait
#   docker compose run --rm cli put greeting hello
name: eyewall

x-replica: &replica
  image: eyewall
  pull_policy: never
  read_only: true
  cap_drop: [ALL]
  restart: unless-stopped
  stop_grace_period: 30s
  depends_on:
    init: {condition: service_completed_successfully}
  healthcheck:
    test: [CMD, curl, --fail-with-body, --silent, --show-error, "http://127.0.0.1:7480/readyz"]
    interval: 5s
    start_period: 1m

services:
  # Makes the cluster once. A folder is moved, not copied, so no later run can hand out an old one.
  init:
    image: eyewall
    pull_policy: build
    build: {context: ../.., dockerfile: packaging/container/Containerfile}
    entrypoint: [sh, -ec]
    command:
      - |
        cd /etc/eyewall
        [ -e cluster.toml ] || eyewall init --dir . --member 1=replica1:7400 --member 2=replica2:7400 --member 3=replica3:7400
        for id in 1 2 3; do
          [ -d $$id ] || continue
          [ -d /volumes/$$id/replica ] || tar -C $$id -czf - . | eyewall-volume receive /volumes/$$id
          rm -r $$id
        done
        sync -f .
    volumes:
      - cluster:/etc/eyewall
      - replica1:/volumes/1
      - replica2:/volumes/2
      - replica3:/volumes/3

  replica1:
    <<: *replica
    volumes: ["replica1:/var/lib/eyewall"]
    ports: ["127.0.0.1:7480:7480"]
  replica2:
    <<: *replica
    volumes: ["replica2:/var/lib/eyewall"]
  replica3:
    <<: *replica
    volumes: ["replica3:/var/lib/eyewall"]

  cli:
    image: eyewall
    pull_policy: never
    profiles: [cli]
    entrypoint: [eyewall]
    volumes: ["cluster:/etc/eyewall"]

volumes:
  cluster:
  replica1:
  replica2:
  replica3:
