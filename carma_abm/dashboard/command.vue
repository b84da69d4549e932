<!-- Apart from the numbers, so that a selection of the command outlasts their refresh. -->
<template>
  <p v-if="command" class="old takeaway">{{ caption }} <code>{{ command }}</code></p>
</template>
