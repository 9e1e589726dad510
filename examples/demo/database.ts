import { mkdtempSync, rmSync } from "node:fs";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { loadSqliteDriver } from "#sqlite-driver";

const SCHEMA = `
  CREATE TABLE user (
    id INTEGER PRIMARY KEY, org TEXT NOT NULL, name TEXT NOT NULL, email TEXT NOT NULL UNIQUE,
    role TEXT NOT NULL CHECK (role IN ('member', 'manager')));
  CREATE TABLE project (
    id INTEGER PRIMARY KEY, org TEXT NOT NULL, name TEXT NOT NULL, archived BOOLEAN NOT NULL DEFAULT 0,
    UNIQUE (org, name));
  CREATE TABLE todo (
    id INTEGER PRIMARY KEY, org TEXT NOT NULL, title TEXT NOT NULL,
    owner_id INTEGER NOT NULL REFERENCES user, project_id INTEGER REFERENCES project ON DELETE SET NULL,
    priority INTEGER NOT NULL DEFAULT 2, done BOOLEAN NOT NULL DEFAULT 0, due_on DATE, estimate_hours REAL,
    created_at DATETIME NOT NULL DEFAULT CURRENT_TIMESTAMP);

  INSERT INTO user VALUES
    (1, 'acme', 'Ada', 'ada@acme.example', 'member'), (2, 'acme', 'Ben', 'ben@acme.example', 'member'),
    (3, 'acme', 'Cleo', 'cleo@acme.example', 'manager'), (4, 'globex', 'Dev', 'dev@globex.example', 'member'),
    (5, 'globex', 'Eli', 'eli@globex.example', 'manager');
  INSERT INTO project (id, org, name) VALUES
    (1, 'acme', 'Website'), (2, 'acme', 'Mobile app'), (3, 'acme', 'Billing'), (4, 'globex', 'Warehouse');`;

const VERBS = ["Review", "Fix", "Document", "Test", "Plan", "Ship", "Measure"];
const THINGS = [
  "the login page",
  "invoice export",
  "search ranking",
  "the onboarding mail",
  "error reports",
  "backups",
];

const OWNERS = [
  { id: 1, org: "acme", todos: 36, projects: [1, 2, 3] },
  { id: 2, org: "acme", todos: 20, projects: [2, 3] },
  { id: 3, org: "acme", todos: 8, projects: [1] },
  { id: 4, org: "globex", todos: 14, projects: [4] },
];

/** A new folder, which goes when the process ends. */
export function demoFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), "tidelock-demo-"));
  process.once("exit", () => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** A fresh file whose dates lie around today, so that the same questions have the same answers on any day. */
export function createDemoDatabase(): string {
  const Sqlite = loadSqliteDriver();
  const file = join(demoFolder(), "work.sqlite");
  const database = new Sqlite(file);
  database.pragma("synchronous = OFF");
  database.exec(SCHEMA);
  const insert = database.prepare(`
    INSERT INTO todo (org, title, owner_id, project_id, priority, done, due_on, estimate_hours, created_at)
    VALUES (?, ?, ?, ?, ?, ?, date('now', ?), ?, datetime('now', 'start of day', ?))`);
  for (const { id, org, todos, projects } of OWNERS) {
    for (let n = 0; n < todos; n++) {
      const title = `${VERBS[(n + id) % VERBS.length]} ${THINGS[(n * 5 + id) % THINGS.length]}`;
      const dueInDays = ((n * 11 + id * 7) % 45) - 30;
      const due = n % 13 === 12 ? null : `${dueInDays} days`;
      const created = `${Math.min(dueInDays, 0) - 5 - (n % 9)} days`;
      const priority = [3, 2, 3, 1, 2][n % 5];
      insert.run(
        org,
        title,
        id,
        projects[n % projects.length],
        priority,
        Number(n % 4 === 3),
        due,
        1 + (n % 6) / 2,
        created,
      );
    }
  }
  database.close();
  return file;
}
