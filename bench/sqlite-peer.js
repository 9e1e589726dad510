// SQLite's driver in a child process, with no rules and no checks.
import Sqlite from "better-sqlite3";

const file = new Sqlite(process.argv[2]);
const statements = new Map();
file.pragma("synchronous = FULL");

process.on("message", ([text, values]) => {
  if (!statements.has(text)) statements.set(text, file.prepare(text));
  const statement = statements.get(text);
  process.send(statement.reader ? statement.all(values) : [statement.run(values)]);
});
