import { Readable } from "node:stream";
import { CallError } from "../base/errors.js";
import { encodedName } from "../files/names.js";
import type { FileService } from "../files/service.js";

/** Serves a file's `url`. It is always an attachment, so that a browser never runs what a script wrote. */
export async function download(files: FileService, token: string, method: string): Promise<Response> {
  const headers = {
    "cache-control": "no-store",
    "content-security-policy": "default-src 'none'; sandbox",
    "referrer-policy": "no-referrer",
    "x-content-type-options": "nosniff",
  };
  try {
    const { name, type, bytes, open } = await files.byToken(token);
    const inAscii = name.replace(/[^\w .,()+=@-]/g, "_");
    return new Response(method === "HEAD" ? null : (Readable.toWeb(open()) as ReadableStream), {
      headers: {
        ...headers,
        "content-type": type.startsWith("text/") ? `${type}; charset=utf-8` : type,
        "content-length": String(bytes),
        "content-disposition": `attachment; filename="${inAscii}"; filename*=UTF-8''${encodedName(name)}`,
      },
    });
  } catch (error) {
    if (!(error instanceof CallError)) throw error;
    return new Response(error.message, { status: error.code === "not_found" ? 404 : 503, headers });
  }
}
