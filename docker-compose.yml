# docker compose up --build                       for a real rig
# docker compose --profile simulate up --build    with a simulated one
# Ports are published on loopback only. See docs/deployment.md.

x-common: &common
  restart: unless-stopped
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  logging:
    driver: json-file
    options: {max-size: 10m, max-file: "3"}

x-ded-stream: &ded-stream
  <<: *common
  build: {context: ., dockerfile: deploy/Dockerfile}
  init: true
  stop_grace_period: 30s

services:
  ingest:
    <<: *ded-stream
    command: [ingest, --counts, "tcp://0.0.0.0:5557", --state, /var/lib/ded-stream]
    environment:
      DED_STREAM_HTTP: "0.0.0.0:8001"
      DED_STREAM_EVERY: ${DED_STREAM_EVERY:-100ms}
      DED_STREAM_WINDOW: ${DED_STREAM_WINDOW:-all}
      DED_STREAM_LOG_FORMAT: json
    ports: ["127.0.0.1:5555:5555"]
    volumes: ["state:/var/lib/ded-stream"]
    # Compose stops services in reverse, so the worker is still there for any final frame.
    depends_on: [worker]

  worker:
    <<: *ded-stream
    command: [worker, --counts, "tcp://ingest:5557"]
    environment:
      DED_STREAM_LOG_FORMAT: json
      # Without a token, the dashboard's controls are off.
      DED_STREAM_TOKEN: ${DED_STREAM_TOKEN:-}
    ports: ["127.0.0.1:5556:5556", "127.0.0.1:8000:8000"]

  rig:
    <<: *ded-stream
    profiles: [simulate]
    command: simulate --to tcp://ingest:5555 --scene wall --shape 16x16 --scan --period 1us
    environment:
      DED_STREAM_LOG_FORMAT: json
    healthcheck: {disable: true}
    depends_on: [ingest]

  prometheus:
    <<: *common
    image: prom/prometheus:v3.5.0
    ports: ["127.0.0.1:9090:9090"]
    volumes:
      - ./deploy/prometheus:/etc/prometheus:ro
      - prometheus:/prometheus

  grafana:
    <<: *common
    image: grafana/grafana:12.1.1
    environment:
      # Anyone who reaches the port may look. Nobody can log in, so there is no password to guess.
      GF_AUTH_ANONYMOUS_ENABLED: "true"
      GF_AUTH_ANONYMOUS_ORG_ROLE: Viewer
      GF_AUTH_BASIC_ENABLED: "false"
      GF_AUTH_DISABLE_LOGIN_FORM: "true"
      GF_ANALYTICS_REPORTING_ENABLED: "false"
      GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH: /etc/grafana/dashboards/ded-stream.json
    ports: ["127.0.0.1:3000:3000"]
    volumes:
      - ./deploy/grafana/provisioning:/etc/grafana/provisioning:ro
      - ./deploy/grafana/dashboards:/etc/grafana/dashboards:ro
    depends_on: [prometheus]

volumes:
  state:
  prometheus:
