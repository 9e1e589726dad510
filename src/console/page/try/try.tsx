import { useEffect, useRef, useState } from "preact/hooks";
import { Notice } from "../../../ui/parts.js";
import { whoText } from "../../../ui/words.js";
import { AddCaller, type CallerList, type KnownCaller } from "../callers.js";
import { type Answer, ask, faultOf } from "../client.js";
import { Empty, Heading } from "../parts.js";
import { type Editor, openEditor } from "./editor.js";
import { Outcome, type Tried } from "./outcome.js";
import { Reference } from "./reference.js";

const STOPPED = "The script was stopped. Runs shows what became of its writes.";

export function Try({ roster, script = "", onRan }: { roster: CallerList; script?: string; onRan(): void }) {
  const [chosen, setChosen] = useState(0);
  const [isDry, setDry] = useState(true);
  const [args, setArgs] = useState("");
  const [running, setRunning] = useState<AbortController>();
  const [last, setLast] = useState<{ turn: number; tried?: Tried; fault?: string }>({ turn: 0 });
  const [box, editor] = [useRef<HTMLDivElement>(null), useRef<Editor>(null)];
  const caller = roster.callers[chosen] as KnownCaller;
  const busy = useRef(false);

  async function perform(wasDry: boolean, work: (signal: AbortSignal) => Promise<Answer<"eval">>) {
    if (busy.current) return;
    busy.current = true;
    const stopping = new AbortController();
    setRunning(stopping);
    const resume = (run: string) =>
      void perform(false, (signal) => ask("resume", { caller: caller.name, run }, signal));
    const outcome = await work(stopping.signal).then(
      (answer) => ({ tried: { ...answer, isDry: wasDry, callerLabel: caller.label, resume } }),
      (error: unknown) => ({ tried: undefined, fault: stopping.signal.aborted ? STOPPED : faultOf(error) }),
    );
    editor.current?.markLine(outcome.tried?.answer.error?.line);
    setLast(({ turn }) => ({ turn: turn + 1, ...outcome }));
    setRunning(undefined);
    busy.current = false;
    onRan();
  }

  const run = () =>
    perform(isDry, (signal) =>
      ask("eval", { caller: caller.name, script: editor.current?.text() ?? "", args, dryRun: isDry }, signal),
    );
  // The editor is made once, and must act on the latest choices.
  const latest = useRef({ run, caller });
  latest.current = { run, caller };
  useEffect(() => {
    if (!box.current) return;
    editor.current = openEditor(box.current, script, {
      run: () => latest.current.run(),
      namesIn: (namespace) => ask("names", { caller: latest.current.caller.name, namespace }),
    });
  }, []);

  return (
    <>
      <Heading title="Try" text="Run a script as any caller. A dry run rolls back every write.">
        <label class="inline">
          Run as
          <select value={chosen} onChange={(event) => setChosen(Number(event.currentTarget.value))}>
            {roster.callers.map((each, index) => (
              <option key={index} value={index}>
                {each.label} ({whoText(each)})
              </option>
            ))}
          </select>
        </label>
        <AddCaller roster={roster} onAdded={setChosen} />
      </Heading>
      <div class="bench">
        <div class="stack">
          <div class="card">
            <div class="editor" ref={box} />
            <div class="tools controls">
              <input
                class="mono grow"
                aria-label="Arguments"
                placeholder="args, as JSON"
                value={args}
                onInput={(event) => setArgs(event.currentTarget.value)}
              />
              <label class="inline">
                <input type="checkbox" checked={isDry} onChange={(event) => setDry(event.currentTarget.checked)} />
                Dry run
              </label>
              {running && (
                <button type="button" onClick={() => running.abort()}>
                  Stop
                </button>
              )}
              <button type="button" class={isDry ? "primary" : "danger"} aria-disabled={!!running} onClick={run}>
                {isDry ? "Run" : "Run and commit"}
              </button>
            </div>
          </div>
          {last.fault && <Notice tone="bad" text={last.fault} />}
          {last.tried && <Outcome key={last.turn} tried={last.tried} />}
          {last.turn === 0 && (
            <Empty
              title="Nothing has run yet"
              text="Press `Ctrl+Enter` in the editor. The result and each backend call show here."
            />
          )}
        </div>
        <Reference caller={caller.name} onUse={(text) => editor.current?.replace(text)} />
      </div>
    </>
  );
}
