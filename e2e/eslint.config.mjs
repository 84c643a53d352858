import js from "@eslint/js";
import globals from "globals";

export default [
  js.configs.recommended,
  { files: ["e2e/**"], languageOptions: { globals: globals.node } },
  { files: ["cli/**"], languageOptions: { globals: globals.browser } },
];
