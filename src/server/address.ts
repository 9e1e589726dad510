import { once } from "node:events";
import type { Server } from "node:http";
import { type AddressInfo, isIPv6 } from "node:net";
import { ConfigError, messageOf } from "../base/errors.js";

export const LOOPBACK_NAMES = ["localhost", "127.0.0.1", "[::1]"];

/** The name in a Host header, or "" if it is no plain host. */
export const hostnameOf = (host: string): string =>
  URL.canParse(`http://${host}`) && !/[@/\\]/.test(host) ? new URL(`http://${host}`).hostname : "";

export const nameInUrl = (host: string): string => (isIPv6(host) ? `[${host}]` : host);

/** Listens, and gives the origin that the server is found at. */
export async function listenOn(server: Server, host: string, port: number): Promise<string> {
  try {
    await once(server.listen({ host, port, backlog: 4096 }), "listening");
  } catch (error) {
    const isTaken = (error as NodeJS.ErrnoException).code === "EADDRINUSE";
    throw new ConfigError(
      `Cannot listen on ${nameInUrl(host)}:${port}: ${isTaken ? "the port is in use. Choose another" : messageOf(error)}.`,
    );
  }
  return `http://${nameInUrl(host)}:${(server.address() as AddressInfo).port}`;
}
