// Adapts both SDK versions and both protocol versions to one `Exchange` interface.

import { CLIENT_CAPABILITIES_META_KEY, inputRequired } from "@modelcontextprotocol/server";
import { type Fields, isRecord } from "../base/json.js";
import type { Decision, Exchange } from "./tool.js";

type Notify = (notification: { method: string; params: Fields }) => Promise<void>;

/** The part of `McpServer.server` that both SDK versions have. */
export interface ProtocolServer {
  getClientCapabilities(): { elicitation?: Fields } | undefined;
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
  const exchange: Exchange = { signal };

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
  if (!takesForms(isRecord(declared) ? declared : server.getClientCapabilities())) return exchange;
  // In protocol 2026-07-28 a server sends no requests: it returns the question, and the client calls again.
  exchange.callsAgain = !!declared;
  exchange.ask = declared
    ? ({ text: message, key, state: requestState }) => ({
        retry: inputRequired({
          inputRequests: { [key]: inputRequired.elicit({ message, requestedSchema: FORM }) },
          requestState,
        }),
      })
    : ({ text: message }) => {
        const options = { signal, timeout: QUESTION_TIMEOUT_MS, relatedRequestId: request?.id ?? context.requestId };
        return server.elicitInput({ message, requestedSchema: FORM }, options).then(decisionIn, () => undefined);
      };
  return exchange;
}
