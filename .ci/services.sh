# Installs and starts what the tests need. Sourced by .ci/run.

TOOLS=${TIDELOCK_CI_TOOLS:-${TMPDIR:-/tmp}/tidelock-ci}

as_root() { if [ "$(id -u)" = 0 ]; then "$@"; else sudo "$@"; fi; }
listens() { (exec 3<>"/dev/tcp/127.0.0.1/$1") 2>/dev/null; }

# need PROGRAM PACKAGE: installs the Debian package unless the program is there.
need() {
  PATH=$PATH:/usr/sbin command -v "$1" >/dev/null && return
  as_root apt-get update -qq
  as_root env DEBIAN_FRONTEND=noninteractive apt-get install -y -qq "$2"
}

# conda_env NAME PACKAGE...: installs from conda-forge once, and prints the folder.
conda_env() {
  local folder=$TOOLS/$1
  shift
  [ -d "$folder/bin" ] || micromamba create --yes --quiet --prefix "$folder" --override-channels -c conda-forge "$@" >&2
  echo "$folder"
}

install_test_programs() {
  need pgbouncer pgbouncer
  need openssl openssl
  [ -n "${CHROMIUM:-}" ] || need chromium chromium
  [ -n "${TEST_GITEA:-}" ] || TEST_GITEA=$(conda_env gitea gitea=1.25 git)/bin/gitea
  export TEST_GITEA
}

reaches_postgres() {
  node -e 'const client = new (require("pg").Client)(process.env.TEST_POSTGRES_URL); client.connect().then(() => client.end())'
}

# as_server COMMAND...: database servers refuse to run as root.
as_server() { if [ "$(id -u)" = 0 ]; then setpriv --reuid=nobody --regid=nogroup --clear-groups "$@"; else "$@"; fi; }

# data_folder NAME: prints an empty folder that `as_server` can write.
data_folder() {
  rm -rf "${TOOLS:?}/$1"
  mkdir -p "$TOOLS/$1"
  [ "$(id -u)" != 0 ] || chown nobody "$TOOLS/$1"
  echo "$TOOLS/$1"
}

# The newest PostgreSQL, with pgvector and PostGIS.
start_postgres_18() {
  [ -z "${TEST_POSTGRES_18_URL:-}" ] || return 0
  export TEST_POSTGRES_18_URL=postgres://postgres@127.0.0.1:5418/postgres
  ! listens 5418 || return 0
  local programs data
  programs=$(conda_env postgres18 postgresql=18 pgvector postgis)/bin
  data=$(data_folder postgres18-data)
  as_server "$programs/initdb" --pgdata "$data" --username postgres --auth trust --no-sync >/dev/null
  as_server env PROJ_DATA="$programs/../share/proj" "$programs/pg_ctl" --pgdata "$data" --log "$data/log" --wait start \
    -o "-p 5418 -k '$data' -c listen_addresses=127.0.0.1 -c fsync=off" >/dev/null
}

start_postgres() {
  if [ -z "${TEST_POSTGRES_URL:-}" ]; then
    listens 5432 || need pg_ctlcluster postgresql
    listens 5432 || as_root pg_ctlcluster --skip-systemctl-redirect "$(ls /etc/postgresql | tail -1)" main start
    export TEST_POSTGRES_URL=postgres://postgres@127.0.0.1:5432/postgres
  fi
  if ! reaches_postgres 2>/dev/null && [[ $TEST_POSTGRES_URL == postgres://postgres@127.0.0.1:5432/* ]]; then
    # Debian's server wants a password over TCP, so the tests get a role of their own.
    local password
    password=$(node -p 'crypto.randomUUID()')
    as_root su postgres -c "psql -q -c 'CREATE ROLE tidelock_ci' -c \"ALTER ROLE tidelock_ci LOGIN SUPERUSER PASSWORD '$password'\""
    export TEST_POSTGRES_URL=postgres://tidelock_ci:$password@127.0.0.1:5432/postgres
  fi
  reaches_postgres
}

# waits_for PORT: fails if nothing listens there within a minute.
waits_for() {
  for _ in $(seq 300); do listens "$1" && return || sleep 0.2; done
  echo "Nothing listens on port $1." >&2
  return 1
}

# Both servers are tuned for tests that make and drop many small databases.
MYSQL_OPTIONS=(--bind-address=127.0.0.1 --skip-log-bin --innodb-flush-log-at-trx-commit=0 --innodb-doublewrite=0
  --innodb-file-per-table=0 --max-connections=500)

# Debian's MariaDB, on a port and with data of its own, so that the tests need no account on a server that already runs.
start_mariadb() {
  ! listens 3310 || return 0
  need mariadbd mariadb-server
  local data
  data=$(data_folder mariadb-data)
  as_server mariadb-install-db --no-defaults --datadir="$data" --auth-root-authentication-method=normal --skip-test-db >/dev/null
  as_server env PATH="$PATH:/usr/sbin" setsid --fork mariadbd --no-defaults --datadir="$data" --socket="$data/socket" \
    --port=3310 "${MYSQL_OPTIONS[@]}" >"$TOOLS/mariadb.log" 2>&1
  waits_for 3310
}

start_mysql_9() {
  ! listens 3309 || return 0
  local server data
  server=$(conda_env mysql9 mysql-server=9)/bin/mysqld
  data=$(data_folder mysql9-data)
  as_server "$server" --no-defaults --datadir="$data" --initialize-insecure >"$TOOLS/mysql9.log" 2>&1
  as_server setsid --fork "$server" --no-defaults --datadir="$data" --socket="$data/socket" --port=3309 --mysqlx=OFF \
    --performance-schema=OFF "${MYSQL_OPTIONS[@]}" >>"$TOOLS/mysql9.log" 2>&1
  waits_for 3309
}

start_mysql() {
  [ -z "${TEST_MYSQL_URL:-}" ] || return 0
  start_mariadb
  start_mysql_9
  export TEST_MYSQL_URL="mariadb://root@127.0.0.1:3310 mysql://root@127.0.0.1:3309"
}
