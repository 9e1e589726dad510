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
