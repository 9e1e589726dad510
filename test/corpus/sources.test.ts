import { readdirSync } from "node:fs";
import { join } from "node:path";
import { expect, test } from "vitest";
import { scoreSearch } from "../../bench/search.js";
import { resultOf, startApp, tempFolder } from "../support/apps.js";
import { inProject, luaBlocks, recordingServer } from "../support/processes.js";
import { inCorpus } from "./corpus.js";

const server = await recordingServer(({ url }) => [{ title: `Reply to ${url}` }]);
const sourceOf = (name, extra) => ({
  openapi: inCorpus(`openapi/${name}`),
  baseUrl: server.url,
  allow: { read: true, write: true },
  ...extra,
});

test.each(readdirSync(inCorpus("openapi")).filter((name) => /\.(json|yaml)$/.test(name)))(
  "%s: every operation has a small page, whose example sends a request",
  async (name) => {
    const app = await startApp({ sources: { api: sourceOf(name) } });
    const docs = app.docs();
    const callables = await docs.listCallables();
    expect(callables.length).toBeGreaterThanOrEqual(name === "gitea.json" ? 467 : 1);
    const before = server.requests.length;
    for (const { path } of callables) {
      const page = await docs.page(path);
      expect(page.length, path).toBeLessThan(12_000);
      await resultOf(app, luaBlocks(page).at(-1));
    }
    expect(server.requests.length - before).toBe(callables.length);
  },
);

test("one script joins Chinook, a REST API and the reference file server", async () => {
  const folder = tempFolder({ "repo.txt": "music" });
  const app = await startApp({
    sources: {
      shop: { sql: inCorpus("chinook.sqlite") },
      git: sourceOf("gitea.json", { fixed: { owner: "$tenant" } }),
      files: { mcp: { command: inProject("node_modules/.bin/mcp-server-filesystem"), args: [folder] } },
    },
  });
  const script = `
    local repo = assert(files.read_text_file({ path = args.path })).content
    local artist = assert(shop.artist.get({ artist_id = 1 })).name
    return assert(git.issue.list_issues({ repo = repo, q = artist }))[1].title`;
  expect(await resultOf(app, script, { tenant: "acme", args: { path: join(folder, "repo.txt") } })).toBe(
    "Reply to /repos/acme/music/issues?q=AC%2FDC",
  );
});

test("search reaches a Recall@5 of 0.78 on the labelled set", async () => {
  expect(
    (await scoreSearch(inCorpus("search/tools.json"), inCorpus("search/queries.json"))).tidelock.recall,
  ).toBeGreaterThanOrEqual(0.78);
});

// Model-labelled: one wanted operation for each query.
const GITEA_QUERIES = {
  "open a new issue": "issue.create_issue",
  "remove a label from an issue": "issue.remove_label",
  "show the branches of a repository": "repository.repo_list_branches",
  "merge a pull request": "repository.repo_merge_pull_request",
  "mrege pull reqest": "repository.repo_merge_pull_request",
  "erase a repository": "repository.repo_delete",
  "who are the members of an organization": "organization.org_list_members",
  "change a milestone": "issue.edit_milestone",
  "star a repo": "user.current_put_star",
  "find users by name": "user.search",
  "add a comment to an issue": "issue.create_comment",
  "fork a repository": "repository.create_fork",
  "latest release": "repository.repo_get_latest_release",
  "server version": "miscellaneous.get_version",
  "make a webhook for a repo": "repository.repo_create_hook",
  "mark notifications as read": "notification.notify_read_list",
  "download the raw file": "repository.repo_get_raw_file",
  "my followers": "user.current_list_followers",
  "transfer ownership of a repository": "repository.repo_transfer",
  "list the commits": "repository.repo_get_all_commits",
};

test("search finds most of Gitea's operations in its first five hits", async () => {
  const docs = (await startApp({ sources: { git: sourceOf("gitea.json") } })).docs();
  const missed = [];
  for (const [query, name] of Object.entries(GITEA_QUERIES)) {
    await docs.page(`git.${name}`);
    if (!(await docs.search(query)).slice(0, 5).some((hit) => hit.name === `git.${name}`)) missed.push(query);
  }
  expect(missed.length, missed.join("; ")).toBeLessThanOrEqual(4);
});
