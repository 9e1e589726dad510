import { ConfigError } from "../base/errors.js";
import { signToken } from "../server/tokens.js";
import { type CommonFlags, readSetup } from "./setup.js";
import { EXIT, print } from "./terminal.js";

export async function token(flags: CommonFlags & { expires?: string }): Promise<number> {
  if (flags.actor === undefined) throw new ConfigError(`token needs --actor, such as '{"id": 3, "role": "agent"}'.`);
  const { config, identity } = await readSetup(flags);
  print(await signToken(config.auth, identity, flags.expires));
  return EXIT.ok;
}
