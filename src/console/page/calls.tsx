import { printable } from "../../base/suggest.js";
import type { WriteSummary } from "../../run/write.js";
import type { LoggedCall } from "../../store/run-log.js";
import { Badge } from "../../ui/parts.js";
import { duration, figure } from "../../ui/words.js";
import { Paged } from "./parts.js";

type Call = Omit<LoggedCall, "input"> & { input?: string; attempt?: number };

export function Calls({ calls }: { calls: Call[] }) {
  const longest = calls.reduce((max, { durationMs }) => Math.max(max, durationMs), 0.01);
  return (
    <section aria-label="Calls">
      <h2>
        Calls <small>{figure(calls.length)}</small>
      </h2>
      {calls.length === 0 && <p class="quiet">It made no backend call.</p>}
      <Paged items={calls} size={25}>
        {(page) => (
          <ol class="lines">
            {page.map((call, index) => (
              <li key={index}>
                <span class="grow">
                  <code>{printable(call.call)}</code>
                  {call.input && <span class="input">{printable(call.input)}</span>}
                </span>
                {!!call.attempt && <span class="quiet">resumed</span>}
                {call.code && <code class="quiet">{call.code}</code>}
                {call.status && <Badge word={call.status} />}
                <Badge word={call.decision} />
                <span class="meter">
                  <span style={{ width: `${(100 * call.durationMs) / longest}%` }} />
                </span>
                <span class="time">{duration(call.durationMs)}</span>
              </li>
            ))}
          </ol>
        )}
      </Paged>
    </section>
  );
}

export function Writes({ writes = [], title = "Writes" }: { writes?: WriteSummary[]; title?: string }) {
  if (writes.length === 0) return null;
  return (
    <section aria-label={title}>
      <h2>{title}</h2>
      <ul class="lines">
        {writes.map(({ call, count, status, code }, index) => (
          <li key={index}>
            <span class="grow">
              <code>{printable(call)}</code> × {figure(count)}
            </span>
            {code && <code class="quiet">{code}</code>}
            <Badge word={status} />
          </li>
        ))}
      </ul>
    </section>
  );
}
