import { lackingOf } from "../app/advice.js";
import { hasFiles } from "../app/features.js";
import { jsonIn } from "../app/typed-json.js";
import { ConfigError } from "../base/errors.js";
import { formatList } from "../base/suggest.js";
import { readTextFile, readTextStream } from "../base/text-file.js";
import { renderAnswer } from "../tools/answer.js";
import { type CommonFlags, withApp } from "./setup.js";
import { EXIT, interrupted, print, warn } from "./terminal.js";

type Flags = CommonFlags & { file?: string; args?: string; dryRun?: boolean; resume?: string };

async function scriptFrom(given: string | undefined, { file }: Flags): Promise<string> {
  if (given?.endsWith(".lua") && !/[\s()]/.test(given)) throw new ConfigError(`To run a file, write -f ${given}.`);
  const isFile = file !== undefined && file !== "-";
  const fromStdin = () => (process.stdin.isTTY ? "" : readTextStream(process.stdin, "The input"));
  const script = isFile ? readTextFile(file) : given === undefined || given === "-" ? await fromStdin() : given;
  if (script.trim()) return script;
  throw new ConfigError(isFile ? `${file} is empty.` : "Give a script: as an argument, with -f FILE, or on stdin.");
}

export async function evaluate(given: string | undefined, flags: Flags): Promise<number> {
  const { resume, dryRun } = flags;
  if ([given, flags.file, resume].filter((each) => each !== undefined).length > 1)
    throw new ConfigError("Give only one of a script, -f FILE and --resume.");
  if (resume && dryRun) throw new ConfigError("A resumed run cannot be a dry run.");
  const args = jsonIn("--args", flags.args);
  const script = resume ? "" : await scriptFrom(given, flags);
  return withApp(flags, async ({ app, settings, files, evaluator }, caller) => {
    const cancel = new AbortController();
    void interrupted().then(() => cancel.abort());
    const options = { ...caller, signal: cancel.signal };
    const answer = await (resume ? app.resume(resume, options) : app.eval(script, { ...options, args, dryRun }));
    print(
      renderAnswer(files.located(answer, "path"), settings.limits.resultBytes, false, hasFiles(settings)).content[0]
        .text,
    );
    if (!answer.error) return EXIT.ok;
    // To a script, what the rules hide does not exist, so its error cannot name this cause.
    const lacks = caller.actor ? [] : lackingOf(settings.sources, evaluator.callerOf(caller));
    if (lacks.length)
      warn(
        `Note: the caller is anonymous, and the settings name ${formatList(lacks)}. Name one with --actor, --tenant and --context.`,
      );
    return EXIT.failed;
  });
}
