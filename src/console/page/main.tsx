// The entry point of the console's page.

import { render } from "preact";
import { useEffect, useState } from "preact/hooks";
import { Access } from "./access/access.js";
import { Approvals } from "./approvals/approvals.js";
import type { CallerList, KnownCaller } from "./callers.js";
import { type Answer, useAnswer } from "./client.js";
import { Loaded } from "./parts.js";
import { Runs } from "./runs.js";
import { Try } from "./try/try.js";

const TABS = { access: "Access", try: "Try", approvals: "Approvals", runs: "Runs" };
const POLL_MS = 3000;

function useRoute() {
  const [hash, setHash] = useState(location.hash);
  useEffect(() => addEventListener("hashchange", () => setHash(location.hash)), []);
  const [tab = "", id] = hash.slice(1).split("/");
  return { tab: Object.hasOwn(TABS, tab) ? tab : "access", id };
}

function Console({ overview }: { overview: Answer<"overview"> }) {
  const { name, hasStore, takesTokens, isReadOnly, script } = overview;
  const { tab, id } = useRoute();
  const [callers, setCallers] = useState<KnownCaller[]>(overview.callers);
  const roster: CallerList = { callers, takesTokens, add: (caller) => setCallers([...callers, caller]) };
  const open = useAnswer("questions", {});
  // Schedule each poll after the last answer, so that a slow request is never cancelled by the next.
  useEffect(() => {
    const timer = setTimeout(open.reload, POLL_MS);
    return () => clearTimeout(timer);
  }, [open.settledAt]);
  const waiting = open.value?.unanswered;
  return (
    <>
      <header>
        <b class="brand">Tidelock</b>
        <nav aria-label="Sections">
          {Object.entries(TABS).map(([key, title]) => (
            <a key={key} href={`#${key}`} aria-current={key === tab ? "page" : undefined}>
              {title}
              {key === "approvals" && !!waiting && <span class="badge warn">{waiting}</span>}
            </a>
          ))}
        </nav>
        {name !== "tidelock" && <span class="quiet">{name}</span>}
      </header>
      <main>
        {/* These two stay while hidden, so that a script and the chosen callers outlast a look elsewhere. */}
        <div hidden={tab !== "access"}>
          <Access roster={roster} isReadOnly={isReadOnly} isShown={tab === "access"} />
        </div>
        <div hidden={tab !== "try"}>
          <Try roster={roster} script={script} onRan={open.reload} />
        </div>
        {tab === "approvals" && <Approvals open={open} chosen={id} hasStore={hasStore} />}
        {tab === "runs" && <Runs chosen={id} hasStore={hasStore} />}
      </main>
    </>
  );
}

const Start = () => <Loaded from={useAnswer("overview", {})}>{(overview) => <Console overview={overview} />}</Loaded>;

render(<Start />, document.body);
