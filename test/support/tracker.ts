import { createDatabase } from "./databases.js";

const SCHEMA = `
  CREATE TABLE member (id AUTO, org TEXT NOT NULL, name TEXT NOT NULL, salary INTEGER, password TEXT, UNIQUE (org, name));
  CREATE TABLE project (id AUTO, org TEXT NOT NULL, name TEXT NOT NULL, lead_id INTEGER REFERENCES member);
  CREATE TABLE task (id AUTO, org TEXT NOT NULL, title TEXT NOT NULL, points INTEGER CHECK (points >= 0), owner_id INTEGER REFERENCES member,
    project_id INTEGER REFERENCES project ON DELETE CASCADE, parent_id INTEGER REFERENCES task ON DELETE CASCADE);
  INSERT INTO member VALUES (1, 'a', 'Ann', 100, 'p1'), (2, 'a', 'Bo', 200, 'p2'), (3, 'b', 'Cy', 300, 'p3');
  INSERT INTO project VALUES (1, 'a', 'Mixed', 1), (2, 'a', 'Solo', 1), (3, 'b', 'Other', 3), (4, 'a', 'Secret', 2);
  INSERT INTO task VALUES (1, 'a', 'Mine', 1, 1, 1, NULL), (2, 'a', 'Theirs', 2, 2, 1, NULL), (3, 'a', 'Alone', 3, 1, 2, NULL),
    (4, 'b', 'Far', 4, 3, 3, NULL), (5, 'a', 'Sub', 5, 1, NULL, 3);`;

const admin = { when: { role: "admin" } };
const own = [admin, { where: { owner_id: "$actor.id" } }];
const led = [admin, { where: { lead_id: "$actor.id" } }];

export const RESOURCES = {
  member: {
    tenant: "org",
    allow: { read: true, write: [admin, { where: { id: "$actor.id" } }] },
    fields: { password: "hidden", salary: { read: [admin, { where: { id: "$actor.id" } }], write: [admin] } },
  },
  project: { tenant: "org", allow: { read: led, write: led } },
  task: { tenant: "org", set: { owner_id: "$actor.id" }, allow: { read: own, write: own } },
};

export const ANN = { actor: { id: 1 }, tenant: "a" };
export const ADMIN = { actor: { id: 2, role: "admin" }, tenant: "a" };

/** Two tenants' members, projects and tasks. */
export const createTracker = (dialect) => createDatabase(dialect, SCHEMA);
