import { Code, Notice } from "../../../ui/parts.js";
import { counted, duration, figure } from "../../../ui/words.js";
import { Calls, Writes } from "../calls.js";
import { type Answer, linkTo } from "../client.js";
import { Result } from "./result.js";

export interface Tried extends Answer<"eval"> {
  isDry: boolean;
  callerLabel: string;
  resume(run: string): void;
}

export function Outcome({ tried }: { tried: Tried }) {
  const { answer, calls, durationMs, cutAt, isDry, callerLabel, resume } = tried;
  const { result, error, output, writes, truncated, warnings, files } = answer;
  const waiting = error?.code === "approval_required" ? error.run : undefined;
  return (
    <div class="card stack outcome">
      <p class="quiet" role="status">
        {isDry ? "Dry run" : "Real run"} as {callerLabel}, in {duration(durationMs)}
      </p>
      {waiting && (
        <Notice tone="warn" text="This run waits for approval. Decide on it, then resume it here.">
          <a href={`#approvals/${waiting}`}>Review it</a>
          <button type="button" onClick={() => resume(waiting)}>
            Resume
          </button>
        </Notice>
      )}
      {error && !waiting && (
        <Notice tone="bad" text={`\`${error.code}\` ${error.line ? `Line ${error.line}: ` : ""}${error.message}`} />
      )}
      {truncated && <Notice tone="warn" text={truncated} />}
      {warnings?.map((warning) => (
        <Notice key={warning} tone="warn" text={warning} />
      ))}
      {files && (
        <section aria-label="Files">
          <h2>Files</h2>
          {files.map(({ name, url = "", bytes, rows }) => (
            <p key={url}>
              <a href={linkTo(url)} download>
                Download {name}
              </a>{" "}
              <span class="quiet">
                {rows === undefined ? "" : `${counted(rows, "row")}, `}
                {counted(bytes, "byte")}
              </span>
            </p>
          ))}
        </section>
      )}
      {cutAt && (
        <Notice text={`A model would get this answer cut to ${figure(cutAt)} bytes, by \`limits.resultBytes\`.`} />
      )}
      {result !== undefined && <Result result={result} />}
      {result === undefined && !error && !files && <p class="quiet">The script returned nothing.</p>}
      {output && (
        <section aria-label="Printed">
          <h2>Printed</h2>
          <Code text={output.join("\n")} />
        </section>
      )}
      <Writes writes={writes} />
      <Calls calls={calls} />
    </div>
  );
}
