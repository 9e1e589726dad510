import { z } from "zod";
import { defineTool, textAnswer } from "./tool.js";

const LONGEST_ANSWER = 200_000;

export const getDocs = defineTool({
  name: "get-docs",
  title: "Get docs",
  description:
    "Read the page of a callable (inputs, result, example), type (fields, relationships), namespace or topic.",
  input: z.object({ name: z.string().describe('Several: "a,b". Everything: "full".') }),
  readOnly: true,
  async run({ name }, { app }, caller) {
    const page = await app.docs(caller).page(name);
    if (page.length <= LONGEST_ANSWER) return textAnswer(page);
    const whole = page.slice(0, Math.max(page.lastIndexOf("\n# ", LONGEST_ANSWER), LONGEST_ANSWER / 2));
    return textAnswer(
      `${whole}\n\nThe rest is left out, since it is too long. Find names with search, and ask for their pages.`,
    );
  },
});
