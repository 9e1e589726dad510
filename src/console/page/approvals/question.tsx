import { useState } from "preact/hooks";
import { Badge, Notice } from "../../../ui/parts.js";
import { Changes, Decisions, FoldedScript } from "../../../ui/question.js";
import { moment, whoText } from "../../../ui/words.js";
import { type Answer, ask, faultOf } from "../client.js";

type Listed = Answer<"questions">["questions"][number];

interface Props {
  /** Keep the question as it was first loaded, so that a click answers what the person saw. */
  question: Answer<"question">;
  listed: Listed | undefined;
  /** A list that is newer than the question no longer has it. */
  isGone: boolean;
  onDecided(): void;
  onReread(): void;
}

const SETTLED = {
  approved: "Approved. It commits when its caller resumes the run, and only if these changes are still the same.",
  declined: "Declined. These writes will not be made.",
  closed: "This question has since been settled elsewhere, or has expired. Runs shows what became of it.",
  resumed: "Its caller has resumed this run. Runs shows how it ended.",
};

export function Question({ question, listed, isGone, onDecided, onReread }: Props) {
  const { id, round } = question;
  const [reason, setReason] = useState("");
  const [decided, setDecided] = useState<"approved" | "declined">();
  const [fault, setFault] = useState<string>();
  const isOutdated = !!listed && listed.round > round;
  const known = decided ?? (listed?.round === round ? listed.status : question.status);
  const status = isGone && (known === "waiting" || known === "approved") ? "closed" : known;
  const mayDecline = !isOutdated && (status === "waiting" || status === "approved");

  async function decide(decision: "approved" | "declined") {
    try {
      await ask("decide", { id, round, decision, reason });
      setDecided(decision);
      setFault(undefined);
    } catch (error) {
      setFault(faultOf(error));
    }
    onDecided();
  }

  return (
    <article class="card stack" aria-label="Question">
      <div class="title">
        <div>
          <h2>
            Asked by {whoText(question.requester)} <Badge word={status} />
          </h2>
          <p class="quiet">
            {round > 1 && `This is the run's question ${round}. `}
            Expires {moment(question.expiresAt)}.
          </p>
        </div>
        <div class="tools">
          <input
            aria-label="Reason"
            placeholder="Reason (optional)"
            value={reason}
            onInput={(event) => setReason(event.currentTarget.value)}
          />
          <button type="button" aria-disabled={!mayDecline} onClick={() => mayDecline && decide("declined")}>
            Decline
          </button>
          <button
            type="button"
            class="primary"
            aria-disabled={isOutdated || status !== "waiting"}
            onClick={() => !isOutdated && status === "waiting" && decide("approved")}
          >
            Approve
          </button>
        </div>
      </div>
      {isOutdated && (
        <Notice tone="warn" text="This run has asked a new question since. What is below is the old one.">
          <button type="button" onClick={onReread}>
            Show the new question
          </button>
        </Notice>
      )}
      {fault && !isOutdated && <Notice tone="bad" text={fault} />}
      {status !== "waiting" && !isOutdated && (
        <Notice tone={status === "approved" ? "good" : undefined} text={SETTLED[status]} />
      )}
      <Changes {...question} />
      <Decisions decisions={question.decisions} />
      <FoldedScript {...question} />
    </article>
  );
}
