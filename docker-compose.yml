# The simulated reactor, the server and PostgreSQL. Put MODMPC_TOKEN and POSTGRES_PASSWORD in .env first.
# The profiles multi-model and sir each add a plant and its server: docker compose up multi-model
# The profile failover adds a plant and two servers that share it: docker compose up first second
x-example: &example
  build: .
  environment:
    MODMPC_TOKEN: "${MODMPC_TOKEN:?set it in .env}"
  volumes:
    - ./examples:/etc/modmpc:ro
    - examples:/var/lib/modmpc

x-pair: &pair
  <<: *example
  profiles: [failover]
  environment:
    MODMPC_TOKEN: "${MODMPC_TOKEN:?set it in .env}"
    PGPASSWORD: "${POSTGRES_PASSWORD:?set it in .env}"
  depends_on:
    pair-plant:
      condition: service_started
    database:
      condition: service_healthy

services:
  plant:
    build: .
    command: ["plant", "cstr", "--host", "0.0.0.0", "--port", "4840", "--pace", "0.1", "--noise", "1", "--wander", "0.5"]

  database:
    image: postgres:16
    environment:
      POSTGRES_USER: modmpc
      POSTGRES_PASSWORD: "${POSTGRES_PASSWORD:?set it in .env}"
    volumes:
      - database:/var/lib/postgresql/data
    healthcheck:
      test: ["CMD", "pg_isready", "--host", "127.0.0.1", "--username", "modmpc"]
      interval: 2s
      retries: 30
    restart: unless-stopped

  server:
    build: .
    command: ["serve", "/etc/modmpc/compose.toml"]
    environment:
      MODMPC_TOKEN: "${MODMPC_TOKEN:?set it in .env}"
      PGPASSWORD: "${POSTGRES_PASSWORD:?set it in .env}"
    volumes:
      - ./examples/compose.toml:/etc/modmpc/compose.toml:ro
      - spool:/var/lib/modmpc
    ports:
      - "127.0.0.1:8000:8000"
    depends_on:
      plant:
        condition: service_started
      database:
        condition: service_healthy
    restart: unless-stopped

  pair-plant:
    profiles: [failover]
    build: .
    command: ["plant", "blender", "--host", "0.0.0.0", "--port", "4840", "--pace", "0.25", "--noise", "1"]

  first:
    <<: *pair
    command:
      - serve
      - /etc/modmpc/blender.toml
      - --set=server.host=0.0.0.0
      - --set=server.database=postgresql://modmpc@database/modmpc
      - --set=server.spool=/var/lib/modmpc/spool
      - --set=server.failover=true
      - --set=server.address=http://first:8000
      - --set=loops.blender.endpoint=opc.tcp://pair-plant:4840
    ports:
      - "127.0.0.1:8003:8000"

  second:
    <<: *pair
    command:
      - serve
      - /etc/modmpc/blender.toml
      - --set=server.host=0.0.0.0
      - --set=server.database=postgresql://modmpc@database/modmpc
      - --set=server.spool=/var/lib/modmpc/spool
      - --set=server.failover=true
      - --set=server.address=http://second:8000
      - --set=loops.blender.endpoint=opc.tcp://pair-plant:4840
    ports:
      - "127.0.0.1:8004:8000"

  multi-model-plant:
    profiles: [multi-model]
    build: .
    command: ["plant", "coolant", "--host", "0.0.0.0", "--port", "4840", "--pace", "0.25", "--noise", "0.2"]

  multi-model:
    <<: *example
    profiles: [multi-model]
    command:
      - serve
      - /etc/modmpc/coolant.toml
      - --set=server.host=0.0.0.0
      - --set=server.database=sqlite:////var/lib/modmpc/coolant.db
      - --set=loops.reactor.endpoint=opc.tcp://multi-model-plant:4840
    ports:
      - "127.0.0.1:8001:8000"
    depends_on: [multi-model-plant]

  sir-plant:
    profiles: [sir]
    build: .
    command: ["plant", "sir", "--host", "0.0.0.0", "--port", "4840", "--pace", "0.1", "--noise", "1", "--wander", "1"]

  sir:
    <<: *example
    profiles: [sir]
    command:
      - serve
      - /etc/modmpc/sir.toml
      - --set=server.host=0.0.0.0
      - --set=server.database=sqlite:////var/lib/modmpc/sir.db
      - --set=loops.epidemic.endpoint=opc.tcp://sir-plant:4840
    ports:
      - "127.0.0.1:8002:8000"
    depends_on: [sir-plant]

volumes:
  database:
  spool:
  examples:
