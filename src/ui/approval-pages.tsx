// The pages at /approvals, rendered on the server. They need no script. This file is bundled with Preact.

import type { ComponentChildren } from "preact";
import { renderToString } from "preact-render-to-string";
import { printable } from "../base/suggest.js";
import { Badge, Notice, Prose } from "./parts.js";
import { Changes, Decisions, FoldedScript } from "./question.js";
import type { QuestionView } from "./question-view.js";
import type { Who } from "./words.js";
import { whoText } from "./words.js";

/** What every page needs. */
export interface Frame {
  /** The path of the list of runs, as the browser sees it. */
  home: string;
  css: string;
  /** Present for a person who is signed in. */
  person?: { who: Who; csrf: string; maySignOut: boolean };
}

const inUtc = (time: number | string) => `${new Date(time).toISOString().slice(0, 16).replace("T", " ")} UTC`;

function page({ home, css, person }: Frame, title: string, content: ComponentChildren): string {
  const html = (
    <html lang="en">
      <head>
        <meta charset="utf-8" />
        <meta name="viewport" content="width=device-width, initial-scale=1" />
        <title>{title}</title>
        {/* It is our own file, and the policy names its hash. */}
        <style dangerouslySetInnerHTML={{ __html: css }} />
      </head>
      <body>
        <header>
          <a class="brand" href={home}>
            <b>Tidelock</b>
          </a>
          {person && (
            <form class="inline" method="post" action={`${home}/sign-out`}>
              <small>{printable(person.who.displayName ?? whoText(person.who))}</small>
              <input type="hidden" name="csrf" value={person.csrf} />
              {person.maySignOut && <button type="submit">Sign out</button>}
            </form>
          )}
        </header>
        <main>{content}</main>
      </body>
    </html>
  );
  return `<!doctype html>${renderToString(html)}`;
}

export const messagePage = (frame: Frame, title: string, text: string, link?: { href: string; text: string }): string =>
  page(
    frame,
    title,
    <article class="card stack">
      <h1>{title}</h1>
      <p>
        <Prose text={text} />
      </p>
      {link && <a href={link.href}>{link.text}</a>}
    </article>,
  );

export function listPage(frame: Frame, lists: { title: string; views: QuestionView[] }[]): string {
  const filled = lists.filter(({ views }) => views.length);
  if (filled.length === 0)
    return messagePage(frame, "Nothing is waiting", "A request shows here when you made it, or may decide it.");
  return page(
    frame,
    "Approvals",
    <div class="stack">
      {filled.map(({ title, views }) => (
        <section key={title} aria-label={title}>
          <h2>{title}</h2>
          <ul class="card picks">
            {views.map(({ id, requester, status, summary }) => (
              <li key={id}>
                <a href={`${frame.home}/${id}`}>
                  <span class="title">
                    <b>{whoText(requester)}</b> <Badge word={status} />
                  </span>
                  <span>
                    <Prose text={summary.slice(0, 3).join(" ") + (summary.length > 3 ? " And more." : "")} />
                  </span>
                </a>
              </li>
            ))}
          </ul>
        </section>
      ))}
    </div>,
  );
}

const SETTLED = {
  approved: "Approved. It takes effect when the request is resumed, and only if these changes are still the same.",
  declined: "Declined. These changes will not be made.",
  resumed: "This request was approved, and has been resumed.",
};

interface QuestionOptions {
  mayDecide: boolean;
  maxReasonLength: number;
  /** Why the last decision was refused. */
  fault?: string;
}

export function questionPage(
  frame: Frame,
  view: QuestionView,
  { mayDecide, maxReasonLength, fault }: QuestionOptions,
): string {
  const { id, question, status, requester, expiresAt, round } = view;
  const form = (
    <form class="decide" method="post" action={`${frame.home}/${id}`}>
      <input type="hidden" name="csrf" value={frame.person?.csrf} />
      <input type="hidden" name="question" value={question} />
      {/* Enter in the field presses the first button. This one is disabled, so that Enter decides nothing. */}
      <button type="submit" disabled hidden />
      <label>
        Reason (optional)
        <input name="reason" maxLength={maxReasonLength} autocomplete="off" />
      </label>
      <div class="tools">
        <button type="submit" name="decision" value="declined">
          Decline
        </button>
        {status === "waiting" && (
          <button type="submit" class="primary" name="decision" value="approved">
            Approve
          </button>
        )}
      </div>
    </form>
  );
  return page(
    frame,
    "Approval request",
    <article class="card stack" aria-label="Question">
      <div>
        <h1>
          What will change <Badge word={status} />
        </h1>
        <p class="quiet">
          Asked by {whoText(requester)}. {round > 1 && `This is its question ${round}. `}Expires {inUtc(expiresAt)}.
        </p>
      </div>
      {fault && <Notice tone="bad" text={fault} />}
      {status !== "waiting" && <Notice tone={status === "declined" ? undefined : "good"} text={SETTLED[status]} />}
      <Changes {...view} />
      {mayDecide && (status === "waiting" || status === "approved") && form}
      {!mayDecide && status === "waiting" && (
        <Notice text="You asked for this, so someone else must decide. Send them this page's link." />
      )}
      <Decisions decisions={view.decisions} format={inUtc} />
      <FoldedScript {...view} />
    </article>,
  );
}
