// Cleans up a script's text, and gives advice on common syntax errors.

const FENCED = /^(\s*)(`{3,}|~{3,})[ \t]*\w*[ \t]*(\r?\n[\s\S]*?)\2\s*$/;
const FENCED_LINE = /^\s*(`{1,3})(?:lua\s)?([^`\n]*)\1\s*$/;

/** Removes a byte-order mark, a `#!` line and a Markdown fence, without changing line numbers. */
export function unwrapScript(script: string): string {
  const text = script.replace(/^\ufeff/, "").replace(/^#!.*/, "");
  const start = text.trimStart()[0];
  if (start !== "`" && start !== "~") return text;
  const fenced = FENCED.exec(text);
  return fenced ? `${fenced[1]}${fenced[3]}` : (FENCED_LINE.exec(text)?.[2] ?? text);
}

const FOREIGN_SYNTAX: [sign: RegExp, advice: string][] = [
  [
    /[{,]\s*(and|or|not|in|end|function|repeat|until)\s*=[^=]|^\s*(and|or|not|in)\s*=[^=]/,
    'A keyword as a key needs brackets: ["$1"] = ...',
  ],
  [
    /([\u00a0\u2000-\u200f\u202f\u2060\u3000\ufeff])/,
    "The line has an invisible character, such as a no-break space. Type it again.",
  ],
  [/[“”‘’]/, "Lua's quotes are straight: \" or '."],
  [/\.(\w*\P{ASCII}[\p{L}\p{M}\w]*)/u, 'A name with such letters needs brackets: write ["$1"] in place of .$1.'],
  [/[{,]\s*(\w*\P{ASCII}[\p{L}\p{M}\w]*)\s*=/u, 'A key with such letters needs brackets: ["$1"] = ...'],
  [/!==?/, "Not-equal is ~= in Lua."],
  [/===/, "Equality is == in Lua."],
  [/&&|\|\||![\w(]/, "Lua writes and, or, not."],
  [/[+\-*]=|\+\+|\.\.=/, "Lua has no += or ++: write x = x + 1."],
  [/^\s*(const|let|var)\s/, "Declare variables with local."],
  [/\bawait\s/, "Calls need no await."],
  [/=>/, "Write functions as function(x) return ... end."],
  [/^\s*(\/\/|#\s)/, "Comments start with --."],
  [/[{,]\s*(\w+|"")\s*:\s*[^\w\s]|[{,]\s*(\w+|"")\s*:\s|^\s*(\w+|"")\s*:\s/, "Table keys use =, as in { name = 1 }."],
  [/(=|\(|return)\s*\[(?![[=])/, 'Lists use braces: { "a", "b" }.'],
  [/^\s*continue\b/, "Lua has no continue: wrap the rest of the loop in an if."],
  [/\?\.|\?\?/, "Lua has no ?. or ??: write a and a.b, or a or b."],
];

/** Advice for a line that fails to compile because it uses another language's syntax. */
export function syntaxAdvice(script: string, line: number): string {
  const code = (script.split("\n")[line - 1] ?? "").slice(0, 2000).replace(/"[^"]*"|'[^']*'/g, '""');
  for (const [sign, advice] of FOREIGN_SYNTAX) {
    const found = sign.exec(code);
    if (found) return ` ${advice.replaceAll("$1", found[1] ?? found[2] ?? "")}`;
  }
  return "";
}
