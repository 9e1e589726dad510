import { useEffect, useState } from "preact/hooks";
import type { z } from "zod";
import type { Api } from "../api.js";

type Route = keyof Api;
export type Input<Name extends Route> = z.input<Api[Name]["schema"]>;
export type Answer<Name extends Route> = Awaited<ReturnType<Api[Name]["answer"]>>;

const token = new URLSearchParams(location.search).get("token");

/** The console's own link to a path of its server. */
export const linkTo = (path: string): string => `${path}?token=${token}`;

/** Rejects with an error whose message is for the person. */
export async function ask<Name extends Route>(
  name: Name,
  input: Input<Name>,
  signal?: AbortSignal,
): Promise<Answer<Name>> {
  const request = {
    method: "POST",
    headers: { authorization: `Bearer ${token}` },
    body: JSON.stringify(input),
    signal,
  };
  const response = await fetch(`/api/${name}`, request).catch(() => {
    throw new Error("The console does not answer. Start `tidelock console` again, and open the URL that it prints.");
  });
  if (!response.ok) throw new Error(await response.text());
  return response.json();
}

export const faultOf = (error: unknown): string => (error instanceof Error ? error.message : String(error));

export interface Loading<Value> {
  value?: Value;
  fault?: string;
  askedAt?: number;
  settledAt?: number;
  reload(): void;
}

/**
 * Fetches whenever the input changes, and never returns the answer to an older input. Without an input it fetches
 * nothing.
 */
export function useAnswer<Name extends Route>(name: Name, input: Input<Name> | undefined): Loading<Answer<Name>> {
  const key = JSON.stringify(input);
  const [state, setState] = useState<Omit<Loading<Answer<Name>>, "reload"> & { key?: string }>({});
  const [turn, setTurn] = useState(0);
  useEffect(() => {
    if (!input) return undefined;
    const [leaving, askedAt] = [new AbortController(), performance.now()];
    const settle = (outcome: typeof state) =>
      leaving.signal.aborted || setState({ key, askedAt, settledAt: performance.now(), ...outcome });
    ask(name, input, leaving.signal).then(
      (value) => settle({ value }),
      (error: unknown) => settle({ fault: faultOf(error) }),
    );
    return () => leaving.abort();
  }, [key, turn]);
  return { ...(state.key === key && state), reload: () => setTurn((count) => count + 1) };
}

const TYPING_PAUSE_MS = 150;

/** Debounces a text while it is typed. */
export function useSettled(text: string): string {
  const [settled, setSettled] = useState(text);
  useEffect(() => {
    const timer = setTimeout(() => setSettled(text), TYPING_PAUSE_MS);
    return () => clearTimeout(timer);
  }, [text]);
  return settled;
}
