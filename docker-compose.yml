# HITLESS_TOKEN=choose-one docker compose up        the controller and simulated switches
# HITLESS_TOKEN=choose-one docker compose run mininet   the whole job in real Mininet
# HITLESS_TOKEN=choose-one PGPASSWORD=another docker compose up pair   a leader, a standby and PostgreSQL
# HITLESS_TOKEN=choose-one docker compose --profile standby down   stop them all, the pair too
services:
  controller:
    build: {context: ., target: controller}
    command: [serve, topologies/five-switches.yaml]
    environment:
      HITLESS_OPENFLOW: 0.0.0.0:6653
      HITLESS_REST: 0.0.0.0:8080
      HITLESS_STATE: /var/lib/hitless/state.db
      HITLESS_TOKEN: ${HITLESS_TOKEN:?Set HITLESS_TOKEN to a secret of your choice}
    ports: ["127.0.0.1:6653:6653", "127.0.0.1:8080:8080"]
    volumes: ["state:/var/lib/hitless"]
    healthcheck: &answers
      test: [CMD, python, -c, "import urllib.request as r; r.urlopen('http://127.0.0.1:8080/healthz')"]
      interval: 5s
      timeout: 3s
      start_period: 10s
    cap_drop: [ALL]
    restart: unless-stopped

  switches:
    build: {context: ., target: controller}
    command: [simulate, topologies/five-switches.yaml]
    environment:
      HITLESS_CONTROLLER: controller:6653
    depends_on:
      controller: {condition: service_healthy}
    cap_drop: [ALL]

  mininet:
    profiles: [mininet]
    build: {context: ., target: mininet}
    command: [emulate, topologies/five-switches.yaml, --repeat, "5", --compare]
    privileged: true
    network_mode: none

  database:
    profiles: [standby]
    image: postgres:17-bookworm
    environment:
      POSTGRES_USER: hitless
      POSTGRES_PASSWORD: ${PGPASSWORD:-}
    volumes: ["database:/var/lib/postgresql/data"]
    healthcheck:
      test: [CMD, pg_isready, -h, 127.0.0.1, -U, hitless]
      interval: 2s
      retries: 30
    restart: unless-stopped

  first: &candidate
    profiles: [standby]
    build: {context: ., target: controller}
    command: [serve, topologies/five-switches.yaml, --advertise, "http://127.0.0.1:8081"]
    environment:
      HITLESS_OPENFLOW: 0.0.0.0:6653
      HITLESS_REST: 0.0.0.0:8080
      HITLESS_STATE: postgresql://hitless@database/hitless
      HITLESS_TOKEN: ${HITLESS_TOKEN:?Set HITLESS_TOKEN to a secret of your choice}
      PGPASSWORD: ${PGPASSWORD:-}
    ports: ["127.0.0.1:6654:6653", "127.0.0.1:8081:8080"]
    depends_on:
      database: {condition: service_healthy}
    healthcheck: *answers
    cap_drop: [ALL]
    restart: unless-stopped

  second:
    <<: *candidate
    command: [serve, topologies/five-switches.yaml, --advertise, "http://127.0.0.1:8082"]
    ports: ["127.0.0.1:6655:6653", "127.0.0.1:8082:8080"]

  pair:
    profiles: [standby]
    build: {context: ., target: controller}
    command: [simulate, topologies/five-switches.yaml]
    environment:
      HITLESS_CONTROLLER: first:6653,second:6653
    depends_on:
      first: {condition: service_healthy}
      second: {condition: service_healthy}
    cap_drop: [ALL]

volumes:
  state:
  database:
