# The simulated reactor, the server and PostgreSQL. Put MODMPC_TOKEN and POSTGRES_PASSWORD in .env first.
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

volumes:
  database:
  spool:
