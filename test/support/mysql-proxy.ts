import { once } from "node:events";
import { connect, createServer } from "node:net";
import { atEnd } from "./apps.js";

/** Gives a URL that leads to the server through `relay`, which gets both sockets of each connection. */
export async function startMysqlProxy(url, relay) {
  const { hostname, port } = new URL(url);
  const server = createServer((client) => {
    const upstream = connect(Number(port || 3306), hostname).on("error", () => {});
    client.on("error", () => {}).on("close", () => upstream.destroy());
    relay(client, upstream);
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  atEnd(() => server.close());
  return Object.assign(new URL(url), { hostname: "127.0.0.1", port: String(server.address().port) }).href;
}
