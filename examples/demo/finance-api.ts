import { once } from "node:events";
import { createServer } from "node:http";
import type { AddressInfo } from "node:net";

const RATES = [
  { project: "Billing", per_hour: 120 },
  { project: "Mobile app", per_hour: 90 },
  { project: "Website", per_hour: 90 },
];

const SPEC = {
  openapi: "3.1.0",
  paths: {
    "/rates": { get: { operationId: "list", tags: ["rate"] } },
    "/rates/{project}": {
      get: {
        operationId: "get",
        tags: ["rate"],
        parameters: [{ name: "project", in: "path", schema: { type: "string" } }],
      },
    },
  },
};

const REPLIES = new Map<string | undefined, unknown>([
  ["/openapi.json", SPEC],
  ["/rates", RATES],
  ...RATES.map((rate) => [`/rates/${encodeURIComponent(rate.project)}`, rate] as const),
]);

/** A REST API that knows what an hour costs on each of the demo's projects. Gives the URL of its spec. */
export async function startFinanceApi(): Promise<string> {
  const server = createServer((request, response) => {
    const reply = REPLIES.get(request.url);
    response.writeHead(reply ? 200 : 404, { "content-type": "application/json" }).end(JSON.stringify(reply ?? {}));
  });
  await once(server.listen(0, "127.0.0.1").unref(), "listening");
  return `http://127.0.0.1:${(server.address() as AddressInfo).port}/openapi.json`;
}
