import { familiesOf } from "../../base/families.js";
import { formatList, truncate } from "../../base/suggest.js";
import type { OverviewPurpose } from "../../catalog/callable.js";
import { luaLiteral, luaPath } from "../../catalog/examples.js";
import { ACTIONS } from "../config.js";
import type { CallerAccess } from "../rules/access.js";
import { type Field, isLazy, isPossible, type Relation, type Resource } from "../schema/model.js";
import { hidesOriginal } from "../schema/naming.js";
import type { ValueType } from "../schema/tables.js";

/** If the overview would be longer than this, it lists only the tables' names. */
const MAX_PAGE_LENGTH = 24_000;
const MAX_NAMES_LENGTH = 12_000;

const SIGNS = { "*": "key", "?": "may be nil", "→": "relationship" };

const brief = (text: string | undefined) => truncate((text ?? "").replace(/\s+/g, " ").trim(), 200);

function typeText(type: ValueType): string {
  if (type.values?.length) return formatList(type.values.map(luaLiteral)).replace(/(["\d]), (?=["\d-])/g, "$1|");
  if (type.element) return `${typeText(type.element)}[]`;
  return type.type === "other" ? (type.native?.replace(/^.*\.|"/g, "") ?? "text") : type.type;
}

/** Writes the summary of one caller's tables, with one line for each. */
export class Overview {
  constructor(
    private readonly source: string,
    private readonly access: CallerAccess,
    private readonly resources: Resource[],
  ) {}

  /** `canSelect` says whether the caller has the source's `select`. */
  text(canSelect: boolean, purpose: OverviewPurpose): string | undefined {
    const { source, access } = this;
    const shown = this.resources
      .map((resource) => ({ resource, actions: this.actionsOf(resource) }))
      .filter(({ actions }) => actions);
    const counts = new Map<string, number>();
    for (const { actions } of shown) counts.set(actions, (counts.get(actions) ?? 0) + 1);
    const [usual] = [...counts].sort((a, b) => b[1] - a[1])[0] ?? [];
    if (!usual) return undefined;
    const select = canSelect ? ` \`${source}.select(sql)\` queries them.` : "";
    const lead = `${access.dialect.name}. Tables have ${usual}.${select}`;
    const lines: string[] = [];
    let room = purpose === "full" ? Infinity : MAX_PAGE_LENGTH;
    for (const { resource, actions } of shown) {
      // A listing names what to call.
      const name =
        purpose === "listing" ? `\`${luaPath(`${resource.path}.${actions.split(",", 1)}`)}\`` : resource.name;
      const line = `- ${name}${actions === usual ? "" : ` (${actions})`}: ${this.contents(resource)}`;
      lines.push(line);
      room -= line.length;
      if (room < 0)
        return purpose === "page" ? `${lead}\n\n${this.names(shown.map((each) => each.resource.name))}` : undefined;
    }
    const body = lines.join("\n");
    const legend = Object.entries(SIGNS).flatMap(([sign, meaning]) =>
      body.includes(sign) ? `\`${sign}\` ${meaning}` : [],
    );
    return `${lead}${legend.length ? ` ${legend.join(", ")}.` : ""}\n\n${body}`;
  }

  private actionsOf(resource: Resource): string {
    const { access } = this;
    return ACTIONS.filter((action) => !access.caller.readOnly || action === "read" || action === "get")
      .filter((action) => resource.rules[action] && isPossible(resource, action) && access.may(resource, action))
      .join(", ");
  }

  private names(given: string[]): string {
    const numbered = new Set([...familiesOf(given).values()].flat());
    const names = given.toSorted((a, b) => Number(numbered.has(a)) - Number(numbered.has(b)));
    const all = names.join(", ");
    const kept = all.length > MAX_NAMES_LENGTH ? all.slice(0, all.lastIndexOf(", ", MAX_NAMES_LENGTH)) : all;
    const rest =
      kept === all ? "" : `, and ${names.length - kept.split(", ").length} more, which search and list-callables find`;
    return `There are ${names.length} tables. For their fields, give get-docs several names at once, each as \`${this.source}.${names[0]}\`.\n\n${kept}${rest}.`;
  }

  private contents(resource: Resource): string {
    const { access } = this;
    const fields = [...access.fields(resource).values()].map((field) => this.field(resource, field));
    const relations = [...access.relations(resource).values()].map((relation) => this.relation(resource, relation));
    const about = resource.description ? ` — ${brief(resource.description)}` : "";
    return `${fields.join(", ")}${relations.length ? ` → ${formatList(relations)}` : ""}${about}`;
  }

  private field(resource: Resource, field: Field): string {
    const { name, column } = field;
    const isKey = resource.key.includes(field);
    const mayBeNil = column.nullable || !this.access.isUnmasked(resource, field);
    const notes = [
      hidesOriginal(field) && JSON.stringify(column.name),
      isLazy(field) && "only if named",
      column.description && brief(column.description),
    ];
    const about = notes.some(Boolean) ? ` (${notes.filter(Boolean).join(", ")})` : "";
    return `${name}${isKey ? "*" : ""} ${typeText(column)}${mayBeNil && !isKey ? "?" : ""}${about}`;
  }

  /** Describes a relationship, leaving out the target and the linking fields where its name implies them. */
  private relation(resource: Resource, { name, target, many, local, remote }: Relation): string {
    const by = (many ? remote : local).map((field) => field.name).join("+");
    const isPlain = many
      ? target !== resource && (by === `${resource.name}_id` || name.startsWith(target.name.slice(0, -1)))
      : by === `${name}_id`;
    const isNamedForIt = many
      ? name.startsWith(target.name.slice(0, -1)) && name.length - target.name.length < 3
      : name === target.name;
    const detail = [!isNamedForIt && target.name, !isPlain && `by ${by}`].filter(Boolean).join(" ");
    return `${name}${many ? "[]" : ""}${detail && ` (${detail})`}`;
  }
}
