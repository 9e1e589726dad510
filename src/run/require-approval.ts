import type { Call } from "./call.js";
import { gatedEffect } from "./gated-effects.js";

/** Suspends the run unless every gated write so far, and this call if it is gated, is as a person approved it. */
export async function requireApproval(call: Call): Promise<void> {
  const { frame, callable, request } = call;
  const { run, attempt, action } = frame;
  if (frame.isApproved) return;
  // What a database write does is known only once it is made.
  if (!action) await frame.scope.settled();
  if (!action && attempt.isAbandoned) throw attempt.interruption?.error;
  const pending = { call: callable.path, input: request.input };
  const own = call.needsApproval ? gatedEffect(pending, attempt.generated.withPlaceholders(request.input)) : undefined;
  if ((own && action) || !attempt.effects.areApprovedSoFar(own)) call.suspendForApproval(own);
  // A call that is undone with the script stays in the approved list, since each attempt makes it again.
  if (own && callable.transactional) attempt.effects.add(own);
  else if (own) run.settings.journal.useApproval(attempt.effects.current.length);
}
