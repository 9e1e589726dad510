// A real Gitea, reached through the spec that it serves.

import { spawn } from "node:child_process";
import { once } from "node:events";
import { writeFileSync } from "node:fs";
import { createServer } from "node:net";
import { delimiter, dirname, join } from "node:path";
import { expect, test } from "vitest";
import { atEnd, resultOf, startApp, tempFolder } from "../../support/apps.js";
import { run } from "../../support/processes.js";
import { needing } from "../../support/suites.js";

const GITEA = process.env.TEST_GITEA;

async function startGitea() {
  const probe = createServer();
  await once(probe.listen(0, "127.0.0.1"), "listening");
  const { port } = probe.address();
  probe.close();
  const [folder, url] = [tempFolder({}, "gitea"), `http://127.0.0.1:${port}`];
  writeFileSync(
    join(folder, "app.ini"),
    `I_AM_BEING_UNSAFE_RUNNING_AS_ROOT = true
[server]
HTTP_ADDR = 127.0.0.1
HTTP_PORT = ${port}
ROOT_URL = ${url}/
OFFLINE_MODE = true
DISABLE_SSH = true
[database]
DB_TYPE = sqlite3
SQLITE_JOURNAL_MODE = WAL
[security]
INSTALL_LOCK = true
[indexer]
ISSUE_INDEXER_TYPE = db
[cron.update_checker]
ENABLED = false
`,
  );
  const args = ["--work-path", folder, "--config", join(folder, "app.ini")];
  const env = { HOME: folder, PATH: `${dirname(GITEA)}${delimiter}${process.env.PATH}` };
  await run(GITEA, [...args, "migrate"], { env });
  const user = "admin user create --username ann --random-password --email ann@example.com --access-token".split(" ");
  const { stdout } = await run(GITEA, [...args, ...user, "--must-change-password=false"], { env });
  const child = spawn(GITEA, [...args, "web"], { env, stdio: "ignore" });
  const exited = once(child, "exit");
  atEnd(() => child.kill("SIGKILL") && exited);
  await expect.poll(async () => (await fetch(`${url}/api/healthz`)).ok, { timeout: 60_000 }).toBe(true);
  return { url, token: /\b[0-9a-f]{40}\b/.exec(stdout)[0] };
}

needing(GITEA ? undefined : "set TEST_GITEA", test)(
  "100 issues are created, walked, edited and deleted",
  { timeout: 180_000 },
  async () => {
    const { url, token } = await startGitea();
    const git = {
      openapi: `${url}/swagger.v1.json`,
      baseUrl: `${url}/api/v1`,
      headers: { Authorization: `token ${token}` },
      allow: { read: true, write: true },
    };
    const app = await startApp({ sources: { git }, limits: { timeoutMs: 120_000 } });
    const inRepo = (rest) => `{ owner = "ann", repo = "work", ${rest} }`;
    const forEach = (state, body) =>
      `for issue in each(git.issue.list_issues, ${inRepo(`state = "${state}"`)}) do ${body} end`;
    async function numbers(state) {
      const answer = await app.eval(`local all = {} ${forEach(state, "table.insert(all, issue.number)")} return all`);
      expect(answer).toEqual({ result: expect.anything() });
      return answer.result;
    }
    const all = Array.from({ length: 100 }, (_, index) => 100 - index);

    await resultOf(app, 'git.repository.create_current_user_repo({ body = { name = "work" } }).name');
    await resultOf(
      app,
      `for n = 1, 100 do assert(git.issue.create_issue(${inRepo('body = { title = "Issue " .. n }')})) end`,
    );
    expect(await numbers("open")).toEqual(all);
    await resultOf(
      app,
      forEach("open", `assert(git.issue.edit_issue(${inRepo('index = issue.number, body = { state = "closed" }')}))`),
    );
    expect([await numbers("open"), await numbers("closed")]).toEqual([[], all]);
    await resultOf(app, forEach("closed", `assert(git.issue.delete(${inRepo("index = issue.number")}))`));
    expect(await numbers("all")).toEqual([]);
  },
);
