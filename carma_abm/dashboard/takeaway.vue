<!-- A click on these also ends an edit in a field. So each waits until the server has caught up with that edit. -->
<template>
  <div class="takeaway">
    <v-btn small :disabled="isCurrent() && !command" @click="whenCurrent(copy)">
      {{ command && copied === command ? "Copied" : "Copy command" }}
    </v-btn>
    <v-btn small :disabled="isCurrent() && !scenario" @click="whenCurrent(download)">Download scenario</v-btn>
  </div>
</template>

<script>
module.exports = {
  data() {
    return { copied: "" };
  },
  methods: {
    isCurrent() {
      return this.edit === window.carmaEdits;
    },
    async whenCurrent(act) {
      while (!this.isCurrent()) await new Promise((wake) => setTimeout(wake, 30));
      if (this.command) await act();
    },
    async copy() {
      await navigator.clipboard.writeText(this.command);
      this.copied = this.command;
    },
    download() {
      const href = "data:application/toml," + encodeURIComponent(this.scenario);
      Object.assign(document.createElement("a"), { href, download: "scenario.toml" }).click();
    },
  },
};
</script>
