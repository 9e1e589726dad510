// The source for a REST API: the operations of its OpenAPI document become callables.

import { fetchWithProxy } from "../../base/fetch.js";
import type { Source } from "../../catalog/callable.js";
import { anyVisible, anyWrite } from "../../catalog/catalog.js";
import { BackgroundLoader } from "../background-loader.js";
import type { Endpoints } from "../oauth/discovery.js";
import { Policy, type UpstreamContext } from "../policy.js";
import type { OpenApiSourceConfig } from "./config.js";
import { loadApi } from "./load.js";
import { isUrl } from "./spec.js";

const PROBE_MS = 5000;

/** A file is read at startup, so that an error in it stops the start. A URL is fetched in the background. */
export async function createOpenApiSource(
  name: string,
  config: OpenApiSourceConfig,
  { logger, perCallerSupport }: UpstreamContext,
): Promise<Source> {
  const policy = new Policy(name, config);
  const { oauth } = config;
  const discover = async (): Promise<Endpoints> => {
    const { document, baseUrl } = local ?? (await loading.get());
    return (await import("../oauth/discovery.js")).discoverForApi(document, baseUrl, oauth ?? {});
  };
  const location = async (): Promise<string> => config.baseUrl ?? (local ?? (await loading.get())).baseUrl;
  const backend = { source: name, logger, perCallerSupport, location, discover };
  const { tokens, accounts } = oauth ? (await import("../oauth/index.js")).tokensFor(oauth, backend) : {};
  const closing = new AbortController();
  const load = () => loadApi(name, config, policy, tokens, closing.signal);
  const local = isUrl(config.openapi) ? undefined : await load();
  const loading = new BackgroundLoader(name, logger, async () => local ?? load());
  const current = () => local ?? loading.current;
  void loading.start();
  return {
    name,
    description: config.description,
    accounts,
    warnings: () => current()?.warnings ?? [],
    notes: () => current()?.notes() ?? [],
    isOpenTo(caller) {
      const loaded = current();
      return loaded ? anyVisible(loaded.callables, caller) : policy.couldAllow(caller);
    },
    upstream: {
      mayWrite(caller) {
        const loaded = current();
        return loaded ? anyWrite(loaded.callables, caller) : policy.couldAllow(caller, "writes");
      },
      mayNeedApproval: !!config.approve,
    },
    callables(caller) {
      if (!policy.couldAllow(caller)) return new Map();
      const loaded = local ?? loading.get();
      return loaded instanceof Promise ? loaded.then((each) => each.callables) : loaded.callables;
    },
    async probe(caller) {
      const { baseUrl } = await loading.waitForCheck();
      if (tokens?.isShared || accounts || caller.token) await tokens?.get(caller);
      // Any answer will do: the base of an API is often not a page.
      await fetchWithProxy(baseUrl, { method: "HEAD", redirect: "manual", signal: AbortSignal.timeout(PROBE_MS) });
    },
    async close() {
      loading.abandon();
      closing.abort();
    },
  };
}
