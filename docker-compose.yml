# One Kafka node, workers, a listener and an hourly refit, on one host. See docs/operations.md.
name: harm-stream

x-harm: &harm
  image: harm-stream
  pull_policy: never # the worker's service builds it, once for all
  restart: unless-stopped
  depends_on:
    kafka:
      condition: service_healthy
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-environment: &environment
  HARM_BROKER: kafka:19092
  HARM_LOG_FORMAT: json
  HARM_AUDIT: ${HARM_AUDIT:-false}

services:
  kafka:
    image: apache/kafka:4.1.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    environment:
      KAFKA_NODE_ID: 1
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@kafka:19093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://:19093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: 1
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: 1
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_LOG_DIRS: /var/lib/kafka/data
    volumes: ["kafka:/var/lib/kafka/data"]
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 15s
      timeout: 15s
      retries: 10

  worker:
    <<: *harm
    build: .
    command: [worker]
    environment:
      <<: *environment
      HARM_HOST: 0.0.0.0
      HARM_PORT: 6066
      HARM_TOKEN_FILE: /run/secrets/token
    secrets: [token]
    ports: ["127.0.0.1:6066-6073:6066"]
    volumes: [/data] # unnamed, so that each replica has its own
    stop_grace_period: 30s
    deploy:
      replicas: 2
    healthcheck: &answers
      test:
        - CMD
        - python
        - -c
        - import os, urllib.request as u; u.urlopen('http://127.0.0.1:%s/healthz' % os.environ['HARM_PORT'])
      interval: 15s
      start_period: 60s

  listen:
    <<: *harm
    command: [listen]
    environment:
      <<: *environment
      HARM_HOST: 0.0.0.0
      HARM_PORT: 8080
      HARM_MLLP_PORT: 2575
      HARM_WRITE_TOKEN: ${HARM_WRITE_TOKEN:-}
      HARM_TOKEN_FILE: /run/secrets/token
    secrets: [token]
    ports: ["127.0.0.1:8080:8080", "127.0.0.1:2575:2575"]
    healthcheck: *answers

  refit:
    <<: *harm
    command: [refit, --every, 1h]
    environment:
      <<: *environment
      HARM_SCHEDULER: ${HARM_SCHEDULER:-}
    volumes: ["refit:/data"]
    healthcheck:
      test: [CMD, harm-stream, snapshots, list]
      interval: 60s
      timeout: 30s

  # Optional: HARM_SCHEDULER=tcp://scheduler:8786 docker compose --profile dask up
  # Whoever reaches the scheduler can run code on the workers, so no port of theirs is published.
  scheduler:
    <<: *harm
    profiles: [dask]
    entrypoint: [dask]
    command: [scheduler, --host, scheduler, --port, "8786", --no-dashboard, --dashboard-address, "127.0.0.1:8787"]
    healthcheck: &dask-answers
      test: [CMD, python, -c, "import urllib.request as u; u.urlopen('http://127.0.0.1:8787/health')"]
      interval: 15s

  dask-worker:
    <<: *harm
    profiles: [dask]
    entrypoint: [dask]
    command:
      - worker
      - tcp://scheduler:8786
      - --nthreads=1
      - --memory-limit=4GiB
      - --local-directory=/data/spill
      - --no-dashboard
      - --dashboard-address=127.0.0.1:8787
    volumes: [/data] # what is spilled there is patient data
    deploy:
      replicas: 2
    healthcheck: *dask-answers

secrets:
  token:
    environment: HARM_TOKEN

volumes:
  kafka:
  refit:
