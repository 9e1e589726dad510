import { SignJWT } from "jose";
import { expect, onTestFinished, test, vi } from "vitest";
import { startApp } from "../support/apps.js";
import { listen } from "../support/processes.js";

test("a token that was just accepted is refused the moment that it expires", async () => {
  const secret = "a secret that is long enough for a test";
  const url = await listen(await startApp({ auth: { jwt: { secret } } }));
  const exp = Math.floor(Date.now() / 1000) + 60;
  const token = await new SignJWT({ sub: "1", exp }).setProtectedHeader({ alg: "HS256" }).sign(Buffer.from(secret));
  const statusWith = async (given) => (await fetch(url, { headers: { authorization: `Bearer ${given}` } })).status;
  expect(await statusWith(token)).not.toBe(401);
  expect(await statusWith(token.slice(0, -4))).toBe(401);
  vi.useFakeTimers({ now: exp * 1000, toFake: ["Date"] });
  onTestFinished(() => vi.useRealTimers());
  expect(await statusWith(token)).toBe(401);
});
