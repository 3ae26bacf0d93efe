import js from "@eslint/js";
import globals from "globals";

export default [
  { ignores: ["target/", ".venv/", ".atomic-client/"] },
  js.configs.recommended,
  {
    languageOptions: { globals: globals.nodeBuiltin },
    linterOptions: { reportUnusedDisableDirectives: "error" },
    rules: { eqeqeq: "error", "no-var": "error", "prefer-const": "error" },
  },
  {
    files: ["examples/*/*.js", "src/console/page/*.js", "tests/interop/*browser*.js"],
    languageOptions: { globals: globals.browser },
  },
];
