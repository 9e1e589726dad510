// Serves the files of answers as MCP resources, each only to its own caller.

import { isUtf8 } from "node:buffer";
import { buffer } from "node:stream/consumers";
import { ProtocolError, ProtocolErrorCode, ResourceTemplate } from "@modelcontextprotocol/server";
import type { Core } from "../app/core.js";
import { CallError, internalError } from "../base/errors.js";
import { once } from "../base/memo.js";
import type { Awaitable } from "../catalog/callable.js";
import { type Caller, ownerOf } from "../catalog/caller.js";
import { URI_TEMPLATE } from "../files/names.js";
import type { SdkContext } from "./exchange.js";

/** One message holds the whole file, and SDK clients on stdio refuse a message of over 10 MB. */
const MAX_RESOURCE_BYTES = 7_000_000;

async function read(core: Core, uri: string, caller: Caller) {
  const { type: mimeType, bytes, open } = await core.files.byUri(uri, ownerOf(caller));
  if (bytes > MAX_RESOURCE_BYTES)
    throw new CallError(
      "too_large",
      `A file of over ${MAX_RESOURCE_BYTES} bytes is no resource. Use its \`url\` or \`path\`.`,
    );
  const content = await buffer(open());
  const isText = /^text\/|json|xml/.test(mimeType) && isUtf8(content);
  return {
    contents: [{ uri, mimeType, ...(isText ? { text: content.toString() } : { blob: content.toString("base64") }) }],
  };
}

export function mountFiles(
  server: { registerResource?(name: string, template: never, config: never, read: never): unknown },
  name: string,
  opening: Awaitable<Core>,
  callerOf: (context: SdkContext, core: Core) => Promise<Caller>,
): void {
  const handler = async (uri: URL, _variables: unknown, context: SdkContext) => {
    const core = await opening;
    try {
      return await read(core, uri.href, await callerOf(context, core));
    } catch (thrown) {
      const error = thrown instanceof CallError ? thrown : internalError(core.listeners.logger, thrown, {});
      throw new ProtocolError(ProtocolErrorCode.InvalidParams, error.message);
    }
  };
  const config = { description: "A file that a script made." };
  server.registerResource?.(name, template() as never, config as never, handler as never);
}

/** Made once, since a stateless server is built for each request. */
const template = once(() => new ResourceTemplate(URI_TEMPLATE, { list: undefined }));
