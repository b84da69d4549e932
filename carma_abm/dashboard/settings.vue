<!-- What is typed lives here, in the browser, so that no refresh from the server can touch it. -->
<template>
  <div>
    <v-select label="Start from" :items="sources" :value="source" @change="startFrom"></v-select>
    <template v-for="field in fields">
      <v-select v-if="field.menu" :key="field.key" :label="field.title" :items="menuOf(field)" :value="shown(field.key)"
        :disabled="loading" :error-messages="faults[field.key]" @change="commit(field.key, $event)"></v-select>
      <v-text-field v-else :key="field.key" :label="field.title" :value="shown(field.key)" :disabled="loading"
        :error-messages="faults[field.key]" @input="$set(drafts, field.key, $event)" @change="commit(field.key, $event)"></v-text-field>
    </template>
    <v-btn small class="own" :disabled="!Object.keys(typed).length" @click="startFrom(source)">Its own settings</v-btn>
  </div>
</template>

<script>
module.exports = {
  data() {
    return { source: null, typed: {}, drafts: {}, edits: 0 };
  },
  computed: {
    place() {
      return "carma:" + this.sources[0];
    },
    loading() {
      return this.stated_for !== this.source;
    },
  },
  mounted() {
    const kept = JSON.parse(sessionStorage.getItem(this.place) || "{}");
    const known = this.sources.includes(kept.source);
    this.source = known ? kept.source : this.sources[0];
    this.typed = known ? kept.typed : {};
    this.send();
  },
  methods: {
    shown(key) {
      if (key in this.drafts) return this.drafts[key];
      if (this.loading) return "";
      const isCurrent = this.edit === this.edits && key in this.played;
      return isCurrent ? this.played[key] : this.typed[key] ?? this.stated[key];
    },
    menuOf(field) {
      return [...new Set([this.stated[field.key], ...field.menu])].filter(Boolean);
    },
    commit(key, text) {
      this.$delete(this.drafts, key);
      this.$delete(this.typed, key); // so that the latest edit comes last
      this.$set(this.typed, key, text || "");
      this.send();
    },
    startFrom(source) {
      Object.assign(this, { source, typed: {}, drafts: {} });
      this.send();
    },
    send() {
      const choices = { source: this.source, typed: this.typed };
      sessionStorage.setItem(this.place, JSON.stringify(choices));
      this.edits = window.carmaEdits = (window.carmaEdits || 0) + 1;
      this.choose({ ...choices, edit: window.carmaEdits });
    },
  },
};
</script>
