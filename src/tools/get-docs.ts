import { argumentsOf, requiredText, textIn } from "./arguments.js";
import { defineTool, textAnswer } from "./tool.js";

const MAX_ANSWER_LENGTH = 200_000;

export const getDocs = defineTool({
  name: "get-docs",
  title: "Get docs",
  description: () => "Read the page of a source, callable, type, or topic such as scripting.",
  input: argumentsOf({ name: requiredText().describe('Several: "a,b". Everything: "full".') }),
  readOnly: true,
  async run(given, { app }, caller) {
    const page = await app.docs(caller).page(textIn(given, "name", ",") ?? "");
    if (page.length <= MAX_ANSWER_LENGTH) return textAnswer(page);
    const whole = page.slice(0, Math.max(page.lastIndexOf("\n# ", MAX_ANSWER_LENGTH), MAX_ANSWER_LENGTH / 2));
    return textAnswer(
      `${whole}\n\nThe rest is left out, since it is too long. Find names with search, and ask for their pages.`,
    );
  },
});
