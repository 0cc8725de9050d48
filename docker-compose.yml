# docker compose up --scale worker=4
# docker compose --profile kafka up      # also a broker, and a producer whose findings show at localhost:8000
# docker compose --profile standby up    # also a copier, which keeps the volume "standby" a few seconds behind
# docker compose up gateway              # the profile "postgres" instead: two coordinators behind localhost:8001
#
# Only those ports are published. The host's own users can still reach the Dask ports, where they could run code, so
# those ask for the certificate that the first start puts in the volume "tls".
name: schatten

x-process: &process
  build: .
  init: true
  # A worker exits with 0 when its scheduler goes, so "on-failure" would not bring it back.
  restart: always

x-health: &health
  interval: 2s
  timeout: 5s
  retries: 15
  start_period: 60s

x-settings: &settings
  SCHATTEN_DASK_TLS_CA: /tls/dask.pem
  SCHATTEN_DASK_TLS_CERT: /tls/dask.pem
  SCHATTEN_ALLOW_NO_TOKEN: "true" # its port is published on loopback alone. Set a token before you change that
  SCHATTEN_HOSTS: coordinator,gateway,${SCHATTEN_HOSTS:-}
  SCHATTEN_KAFKA: ${SCHATTEN_KAFKA:-kafka:9092}
  SCHATTEN_NOTIFY: ${SCHATTEN_NOTIFY:-}
  SCHATTEN_PUBLIC_URL: ${SCHATTEN_PUBLIC_URL:-}
  SCHATTEN_MAX_BACKUP_SECONDS: ${SCHATTEN_MAX_BACKUP_SECONDS:-}
  SCHATTEN_SCHEMA_REGISTRY: ${SCHATTEN_SCHEMA_REGISTRY:-}
  SCHATTEN_TOKEN: ${SCHATTEN_TOKEN:-}
  SCHATTEN_READ_TOKEN: ${SCHATTEN_READ_TOKEN:-}
  SCHATTEN_WRITE_TOKEN: ${SCHATTEN_WRITE_TOKEN:-}

x-coordinator: &coordinator
  <<: *process
  command: [schatten, serve, --host, 0.0.0.0, --port, "8000", --data-dir, /data, --scheduler, "tls://scheduler:8786"]
  stop_grace_period: 30s
  healthcheck:
    <<: *health
    test: [CMD, python, -m, schatten_workers.probe, "http://127.0.0.1:8000/readyz"]

services:
  keys:
    <<: *process
    restart: "no"
    command: [python, -m, schatten_workers.certificate, /tls/dask.pem]
    network_mode: none
    volumes:
      - tls:/tls

  scheduler:
    <<: *process
    command:
      [dask, scheduler, --host, 0.0.0.0, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:8787",
       --protocol, tls, --tls-ca-file, /tls/dask.pem, --tls-cert, /tls/dask.pem]
    volumes:
      - tls:/tls:ro
    depends_on:
      keys:
        condition: service_completed_successfully
    healthcheck:
      <<: *health
      test: [CMD, python, -m, schatten_workers.probe, "http://127.0.0.1:8787/health"]

  worker:
    <<: *process
    command:
      [dask, worker, "tls://scheduler:8786", --tls-ca-file, /tls/dask.pem, --tls-cert, /tls/dask.pem,
       --nthreads, "1", --no-nanny, --no-dashboard, --dashboard-address, "127.0.0.1:8789"]
    volumes:
      - tls:/tls:ro
    deploy:
      replicas: 2
    depends_on: [scheduler]
    healthcheck:
      <<: *health
      test: [CMD, python, -m, schatten_workers.probe, "http://127.0.0.1:8789/health"]

  coordinator:
    <<: *coordinator
    environment: *settings
    ports:
      - 127.0.0.1:8000:8000
    volumes:
      - ${SCHATTEN_VOLUME:-data}:/data
      - tls:/tls:ro
    depends_on: [scheduler]

  # It has no network, and so needs no password: only containers that mount its socket can reach it.
  postgres:
    image: postgres:17
    profiles: [postgres]
    restart: always
    network_mode: none
    environment:
      POSTGRES_HOST_AUTH_METHOD: trust
    volumes:
      - database:/var/lib/postgresql/data
      - socket:/var/run/postgresql

  replica:
    <<: *coordinator
    profiles: [postgres]
    environment:
      <<: *settings
      SCHATTEN_STORE: ${SCHATTEN_STORE:-postgresql://postgres@/postgres?host=/var/run/postgresql}
      SCHATTEN_PUBLIC_URL: ${SCHATTEN_PUBLIC_URL:-http://localhost:8001}
    volumes:
      - socket:/var/run/postgresql
      - tls:/tls:ro
    deploy:
      replicas: 2
    depends_on: [postgres, scheduler, worker]

  gateway:
    image: haproxy:3.2
    profiles: [postgres]
    restart: always
    ports:
      - 127.0.0.1:8001:8000
    volumes:
      - ./examples/haproxy.cfg:/usr/local/etc/haproxy/haproxy.cfg:ro
    depends_on: [replica]

  # To fail over, swap the two volumes in .env, as docs/operations.md shows.
  standby:
    <<: *process
    profiles: [standby]
    command: [schatten, backup, /data, --every, 5s]
    environment:
      SCHATTEN_URL: http://coordinator:8000
      SCHATTEN_TOKEN: ${SCHATTEN_TOKEN:-}
    volumes:
      - ${SCHATTEN_STANDBY_VOLUME:-standby}:/data
    depends_on:
      coordinator:
        condition: service_healthy

  kafka:
    image: apache/kafka:4.1.1
    profiles: [kafka]
    restart: always
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: PLAINTEXT://0.0.0.0:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: PLAINTEXT://kafka:9092
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_NUM_PARTITIONS: "4"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes:
      - topics:/var/lib/kafka/data

  producer:
    <<: *process
    profiles: [kafka]
    command: [python, /examples/producer.py]
    environment:
      SCHATTEN_URL: http://coordinator:8000
      SCHATTEN_KAFKA: kafka:9092
      SCHATTEN_TOKEN: ${SCHATTEN_TOKEN:-}
    volumes:
      - ./examples:/examples:ro
    depends_on:
      coordinator:
        condition: service_healthy
      kafka:
        condition: service_started

volumes:
  data:
  database:
  socket:
  standby:
  tls:
  topics:
