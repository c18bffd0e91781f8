# docker compose up --build --scale worker=4
x-oed: &oed
  build: .
  init: true
  restart: unless-stopped
  depends_on:
    redis:
      condition: service_healthy

x-healthcheck: &healthcheck
  interval: 10s
  timeout: 5s
  retries: 3
  start_period: 30s

services:
  redis:
    image: redis:7-alpine
    command: [redis-server, --appendonly, "yes", --appendfsync, always, --maxmemory-policy, noeviction, --save, ""]
    restart: unless-stopped
    volumes:
      - jobs:/data
    healthcheck:
      <<: *healthcheck
      test: [CMD, redis-cli, ping]
      interval: 2s

  api:
    <<: *oed
    command: [oed, api, --host, 0.0.0.0, --port, "8000"]
    environment:
      OED_REDIS_URL: redis://redis:6379/0
      OED_API_KEYS: ${OED_API_KEYS:-}
      # Safe while the port below is published on loopback only. Set OED_API_KEYS before you widen it.
      OED_ALLOW_UNAUTHENTICATED: "true"
    ports:
      - 127.0.0.1:8000:8000
    healthcheck:
      <<: *healthcheck
      test: [CMD, python, -c, "import urllib.request; urllib.request.urlopen('http://127.0.0.1:8000/healthz')"]

  # One core each, so that scaling to the number of cores fills the machine and no more.
  worker:
    <<: *oed
    command: [oed, worker, --concurrency, "1"]
    environment:
      OED_REDIS_URL: redis://redis:6379/0
      OED_THREADS: "1"
    healthcheck:
      <<: *healthcheck
      test: [CMD, oed, worker, --probe]

volumes:
  jobs:
