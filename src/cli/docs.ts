import { type CommonFlags, withApp } from "./setup.js";
import { EXIT, print } from "./terminal.js";

export function docs(
  name: string | undefined,
  flags: CommonFlags & { search?: string; prefix?: string; cursor?: string },
): Promise<number> {
  return withApp(flags, async ({ app }, caller) => {
    const pages = app.docs(caller);
    if (flags.search !== undefined)
      print(
        (await pages.search(flags.search)).map((hit) => hit.line).join("\n") ||
          "No hits. Try other words, or `tidelock docs` for the whole list.",
      );
    else print(await (name === undefined ? pages.listing(flags) : pages.page(name)));
    return EXIT.ok;
  });
}
