# HITLESS_TOKEN=choose-one docker compose up        the controller and simulated switches
# HITLESS_TOKEN=choose-one docker compose run mininet   the whole job in real Mininet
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
    healthcheck:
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

volumes:
  state:
