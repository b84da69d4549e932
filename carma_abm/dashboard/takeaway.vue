<!-- Apart from the numbers, so that a selection of the command outlasts their refresh. -->
<template>
  <div v-if="command" class="takeaway">
    <p class="old">{{ caption }} <code>{{ command }}</code></p>
    <v-btn small @click="copy">{{ copied === command ? "Copied" : "Copy" }}</v-btn>
    <v-btn small download="scenario.toml" :href="'data:application/toml,' + encodeURIComponent(scenario)">
      Download scenario
    </v-btn>
  </div>
</template>

<script>
module.exports = {
  data() {
    return { copied: "" };
  },
  methods: {
    async copy() {
      await navigator.clipboard.writeText(this.command);
      this.copied = this.command;
    },
  },
};
</script>
