import { type Fields, isRecord } from "../../base/json.js";
import { dereference } from "./bundle.js";

export const TAB_DELIMITED = "x-tidelock-tab-delimited";

const METHODS = ["get", "head", "post", "put", "patch", "delete", "options"];

/** The upgrader finds a body only among an operation's own parameters, so copy the shared ones into each operation. */
function withOwnParts(document: Fields, shared: unknown, operation: Fields): Fields {
  const copy = (node: unknown) => structuredClone(dereference(document, node));
  const parameters = [shared ?? [], operation.parameters ?? []].flat().map(copy);
  // OpenAPI 3 has no style for `tsv`, so the upgrade would lose it.
  for (const parameter of parameters) if (parameter.collectionFormat === "tsv") parameter[TAB_DELIMITED] = true;
  const placeOf = ({ in: place, name }: Fields) => (place === "body" ? place : `${place} ${name}`);
  const responses = Object.entries(dereference(document, operation.responses)).map(([status, response]) => [
    status,
    copy(response),
  ]);
  return {
    ...operation,
    parameters: [...new Map(parameters.filter((each) => each.in).map((each) => [placeOf(each), each])).values()],
    responses: Object.fromEntries(responses),
  };
}

/** A Swagger 2.0 document as OpenAPI 3.0. */
export async function upgradeSwagger(document: Fields): Promise<Fields> {
  const paths = Object.entries(dereference(document, document.paths)).map(([path, entry]) => {
    const { parameters, ...item } = dereference(document, entry);
    for (const method of METHODS.filter((each) => isRecord(item[each])))
      item[method] = withOwnParts(document, parameters, dereference(document, item[method]));
    return [path, item];
  });
  const { upgradeFromTwoToThree } = await import("@scalar/openapi-upgrader/2.0-to-3.0");
  return upgradeFromTwoToThree({ ...document, paths: Object.fromEntries(paths), swagger: "2.0" });
}
