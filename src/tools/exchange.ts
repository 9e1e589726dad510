// Adapts both SDK versions and both protocol versions to one `Exchange` interface.

import { CLIENT_CAPABILITIES_META_KEY, inputRequired } from "@modelcontextprotocol/server";
import { type Fields, isRecord } from "../base/json.js";
import type { Decision, Exchange, Question } from "./tool.js";

type Notify = (notification: { method: string; params: Fields }) => Promise<void>;

/** The part of `McpServer.server` that both SDK versions have. */
export interface ProtocolServer {
  getClientCapabilities(): { elicitation?: Fields } | undefined;
  getNegotiatedProtocolVersion?(): string | undefined;
  elicitInput(params: Fields, options: Fields): Promise<unknown>;
}

/** A tool handler's second argument: flat in SDK 1.x, under `mcpReq` and `http` in 2.x. */
export interface SdkContext {
  signal?: AbortSignal;
  requestId?: string | number;
  _meta?: Fields;
  sendNotification?: Notify;
  authInfo?: unknown;
  http?: { authInfo?: unknown };
  mcpReq?: {
    id: string | number;
    signal: AbortSignal;
    _meta?: Fields;
    envelope?: Fields;
    inputResponses?: Fields;
    requestState(): unknown;
    notify: Notify;
  };
}

// Some clients accept a form with no fields without showing it. The field is optional, since others send a bare accept.
const FORM = {
  type: "object",
  properties: { approve: { type: "boolean", title: "Approve", description: "Clear this to decline.", default: true } },
} as const;
const QUESTION_TIMEOUT_MS = 10 * 60_000;

function decisionIn(response: unknown): Decision | undefined {
  if (!isRecord(response) || (response.action !== "accept" && response.action !== "decline")) return undefined;
  const saysNo = isRecord(response.content) && Object.values(response.content).includes(false);
  return response.action === "accept" && !saysNo ? "approved" : "declined";
}

/** Whether a client with these capabilities can show a form to its user. */
export const takesForms = ({ elicitation }: { elicitation?: unknown } = {}): boolean =>
  isRecord(elicitation) && (!elicitation.url || !!elicitation.form);

export function exchangeOf(server: ProtocolServer, context: SdkContext): Exchange {
  const { mcpReq: request } = context;
  const signal = request?.signal ?? context.signal ?? new AbortController().signal;
  const version = server.getNegotiatedProtocolVersion?.();
  const exchange: Exchange = { signal, lacksResourceLinks: !!version && version < "2025-06-18" };

  const progressToken = (request ?? context)._meta?.progressToken;
  const notify = request?.notify ?? context.sendNotification;
  if (progressToken !== undefined && notify) {
    exchange.progress = (progress) => {
      notify({
        method: "notifications/progress",
        params: { progressToken, progress, message: `Running for ${progress} s` },
      }).catch(() => {});
    };
  }

  const state = request?.requestState();
  if (typeof state === "string")
    exchange.reply = { state, decisionOn: (key) => decisionIn(request?.inputResponses?.[key]) };

  const declared = request?.envelope?.[CLIENT_CAPABILITIES_META_KEY];
  const capabilities: { elicitation?: unknown } | undefined = isRecord(declared)
    ? declared
    : server.getClientCapabilities();
  // In protocol 2026-07-28 a server sends no requests: it returns the question, and the client calls again.
  exchange.callsAgain = !!declared;
  const returning = ({ key, state: requestState }: Question, input: ReturnType<typeof inputRequired.elicit>) => ({
    retry: inputRequired({ inputRequests: { [key]: input }, requestState }),
  });
  const sending = (params: Fields) => {
    const options = { signal, timeout: QUESTION_TIMEOUT_MS, relatedRequestId: request?.id ?? context.requestId };
    return server.elicitInput(params, options).then(decisionIn, () => undefined);
  };
  if (takesForms(capabilities)) {
    exchange.ask = (question) => {
      const params = { message: question.text, requestedSchema: FORM };
      return declared ? returning(question, inputRequired.elicit(params)) : sending(params);
    };
  }
  if (isRecord(capabilities?.elicitation) && capabilities.elicitation.url) {
    exchange.link = (question, url) => {
      const params = { message: question.text, url };
      return declared
        ? returning(question, inputRequired.elicitUrl(params))
        : sending({ ...params, mode: "url", elicitationId: question.key });
    };
    if (!declared)
      exchange.linkSettled = (elicitationId) =>
        void notify?.({ method: "notifications/elicitation/complete", params: { elicitationId } }).catch(() => {});
  }
  return exchange;
}
