import { useState } from "preact/hooks";
import { Badge, Code, Notice } from "../../ui/parts.js";
import { Decisions } from "../../ui/question.js";
import { duration, moment, whoText } from "../../ui/words.js";
import { Calls, Writes } from "./calls.js";
import { type Answer, type Input, useAnswer } from "./client.js";
import { Empty, Heading, Loaded, RunLink } from "./parts.js";

type Query = Input<"runs">;
type Status = NonNullable<Query["status"]>;

const STATUSES: Record<Status, string> = {
  succeeded: "Succeeded",
  failed: "Failed",
  waiting: "Waiting",
  approved: "Approved",
  declined: "Declined",
  expired: "Expired",
  unknown: "Unknown",
};

function Run({ run }: { run: Answer<"run"> }) {
  const { id, status, startedAt, endedAt, script, error, calls, writes, dryRun, via } = run;
  const took = endedAt && duration(Date.parse(endedAt) - Date.parse(startedAt));
  return (
    <article class="card stack" aria-label="Run">
      <div>
        <h2>
          Run by {whoText(run)} <Badge word={status} /> {dryRun && <Badge word="dry run" />}{" "}
          {via && <Badge word="from the console" />}
        </h2>
        <p class="quiet">
          {moment(startedAt)}
          {took && `, in ${took}`} · <code>{id}</code>
        </p>
      </div>
      {status === "waiting" && (
        <Notice tone="warn" text="This run waits for approval.">
          <a href={`#approvals/${id}`}>Review it</a>
        </Notice>
      )}
      {status === "unknown" && (
        <Notice tone="warn" text="It has not ended. It may still run, or its server may have stopped." />
      )}
      {error && (
        <Notice tone="bad" text={`\`${error.code}\` ${error.line ? `Line ${error.line}: ` : ""}${error.message}`} />
      )}
      <section aria-label="Script">
        <h2>Script</h2>
        <Code text={script} />
      </section>
      <Decisions decisions={run.decisions} />
      <Writes writes={writes} />
      <Calls calls={calls} />
    </article>
  );
}

function Log({ chosen }: { chosen: string | undefined }) {
  const [filter, setFilter] = useState<Query>({});
  const [turns, setTurns] = useState<Query["after"][]>([]);
  const callers = useAnswer("runCallers", {});
  const log = useAnswer("runs", { ...filter, after: turns.at(-1) });
  const shown = chosen ?? log.value?.runs[0]?.id;
  const run = useAnswer("run", shown ? { id: shown } : undefined);
  const narrow = (change: Query) => {
    setFilter({ ...filter, ...change });
    setTurns([]);
    location.replace("#runs");
  };
  const last = log.value?.hasMore ? log.value.runs.at(-1) : undefined;
  const emptiness =
    filter.caller || filter.status
      ? { title: "No run matches", text: "Choose another caller or outcome." }
      : { title: "No runs yet", text: "Every script that a client sends, or that you try here, is logged." };

  const split = ({ runs }: Answer<"runs">) => (
    <div class="split">
      <nav class="card scrolls" aria-label="Log">
        <ul class="picks">
          {runs.map((each) => (
            <li key={each.id}>
              <RunLink href={`#runs/${each.id}`} isCurrent={each.id === shown} run={each} code={each.script}>
                {moment(each.startedAt)} {each.dryRun && "· dry run"}
              </RunLink>
            </li>
          ))}
        </ul>
      </nav>
      <Loaded from={run}>{(value) => <Run key={value.id} run={value} />}</Loaded>
    </div>
  );
  return (
    <>
      <Heading title="Runs" text="Every script that has run, newest first.">
        <select
          aria-label="Caller"
          onChange={({ currentTarget: { value } }) => narrow({ caller: value ? JSON.parse(value) : undefined })}
        >
          <option value="">Every caller</option>
          {callers.value?.map((caller) => (
            <option key={JSON.stringify(caller)} value={JSON.stringify(caller)}>
              {whoText(caller)}
            </option>
          ))}
        </select>
        <select
          aria-label="Outcome"
          onChange={({ currentTarget: { value } }) => narrow({ status: (value as Status) || undefined })}
        >
          <option value="">Every outcome</option>
          {Object.entries(STATUSES).map(([status, title]) => (
            <option key={status} value={status}>
              {title}
            </option>
          ))}
        </select>
        <button type="button" aria-disabled={turns.length === 0} onClick={() => setTurns(turns.slice(0, -1))}>
          Newer
        </button>
        <button
          type="button"
          aria-disabled={!last}
          onClick={() => last && setTurns([...turns, { id: last.id, startedAt: Date.parse(last.startedAt) }])}
        >
          Older
        </button>
        <button type="button" onClick={() => [log, run, callers].map(({ reload }) => reload())}>
          Refresh
        </button>
      </Heading>
      <Loaded from={log}>{(answer) => (answer.runs.length ? split(answer) : <Empty {...emptiness} />)}</Loaded>
    </>
  );
}

export const Runs = ({ chosen, hasStore }: { chosen: string | undefined; hasStore: boolean }) =>
  hasStore ? (
    <Log chosen={chosen} />
  ) : (
    <Empty
      title="There is no run log"
      text="Runs are kept in the store. Add `store: ./tidelock.db` to the configuration."
    />
  );
