// The routes of the page on which people decide runs.

import type { Context } from "hono";
import type { Core } from "../../app/core.js";
import { viewOf } from "../../app/question-view.js";
import { MAX_REASON_LENGTH } from "../../app/runs.js";
import { CallError, TransientError } from "../../base/errors.js";
import type { Identity } from "../../catalog/caller.js";
import { ownerOf } from "../../catalog/caller.js";
import type { ApprovalState } from "../../store/approvals.js";
import { listPage, questionPage } from "../../ui/approval-pages.js";
import type { Site } from "./site.js";

const MAX_LISTED = 50;
const RUN = ":id{[\\w-]{1,64}}";

export function addApprovalRoutes(site: Site, { runService }: Core): void {
  /** A run that is not this person's business looks like none. */
  async function showRun(context: Context, person: Identity, id: string, fault?: CallError): Promise<Response> {
    const approval = await runService.find(id).catch((error: unknown) => {
      if (!(error instanceof CallError) || error.code !== "not_found") throw error;
    });
    const standing = approval ? runService.standingOf(person, approval.owner) : "none";
    if (!approval || standing === "none")
      return site.message(context, 404, "No such request", "It has expired, or it is not yours to see.", person);
    const options = {
      mayDecide: standing === "decide",
      maxReasonLength: MAX_REASON_LENGTH,
      fault: fault && `Nothing was decided. ${fault.message}`,
    };
    const status = !fault ? 200 : fault.code === "conflict" ? 409 : fault.code === "forbidden" ? 403 : 400;
    return context.html(questionPage(site.frame(context, person), viewOf(approval), options), status);
  }

  site.routes.get(site.route("approvals"), async (context) => {
    const person = await site.personOf(context, "approvals");
    if (person instanceof Response) return person;
    const mayDecide = ({ owner, status }: ApprovalState) =>
      status === "waiting" && runService.standingOf(person, owner) === "decide";
    const isOwn = (state: ApprovalState) => state.owner === ownerOf(person) && !mayDecide(state);
    const lists = [
      { title: "For you to decide", views: (await runService.latest(mayDecide, MAX_LISTED)).map(viewOf) },
      { title: "Your requests", views: (await runService.latest(isOwn, MAX_LISTED)).map(viewOf) },
    ];
    return context.html(listPage(site.frame(context, person), lists));
  });

  site.routes.get(site.route(`approvals/${RUN}`), async (context) => {
    const id = context.req.param("id") ?? "";
    const person = await site.personOf(context, `approvals/${id}`);
    return person instanceof Response ? person : showRun(context, person, id);
  });

  site.routes.post(site.route(`approvals/${RUN}`), async (context) => {
    const id = context.req.param("id") ?? "";
    const form = await site.formOf(context);
    if (form instanceof Response) return form;
    const person = await site.personOf(context, `approvals/${id}`);
    if (person instanceof Response) return person;
    const [decision, question, reason] = [form.get("decision"), form.get("question") ?? "", form.get("reason")?.trim()];
    try {
      if (decision !== "approved" && decision !== "declined")
        throw new CallError("invalid_input", "Press Approve or Decline.");
      await runService.decide(id, decision, "page", { by: person, question, reason });
    } catch (error) {
      if (!(error instanceof CallError) || error instanceof TransientError) throw error;
      return showRun(context, person, id, error);
    }
    return context.redirect(site.urlOf(context, `approvals/${id}`).pathname, 303);
  });
}
