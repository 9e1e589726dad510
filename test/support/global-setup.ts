// Worker threads and child processes cannot load TypeScript, so tests run on dist/, which is first brought up to date.
import { spawnSync } from "node:child_process";

function build() {
  const { status } = spawnSync(process.execPath, ["scripts/build.js", "--quick"], { stdio: "inherit" });
  return status === 0;
}

export default function setup(project) {
  if (!build()) throw new Error("The build failed.");
  project.onTestsRerun(build);
  if (!process.env.TEST_POSTGRES_URL)
    console.log("The PostgreSQL suites are skipped: set TEST_POSTGRES_URL to run them.");
  if (!process.env.TEST_MYSQL_URL) console.log("The MySQL suites are skipped: set TEST_MYSQL_URL to run them.");
}
